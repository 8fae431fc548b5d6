"""What a fit to a life table answers."""
