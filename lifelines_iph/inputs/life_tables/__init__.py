"""Life tables: their columns, their age bands and the scale of their rates."""
