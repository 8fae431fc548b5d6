"""The covariance, rival optima, and the parameters in the user's units."""
