"""The lifelines subclasses: frames in, labelled results out."""
