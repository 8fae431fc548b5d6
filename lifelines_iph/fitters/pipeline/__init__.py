"""From a frame and some settings to a finished fit."""
