"""What a model is fitted to: individual subjects, or a life table."""
