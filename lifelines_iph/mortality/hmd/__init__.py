"""The reader for files of the Human Mortality Database."""
