"""Empirical Bayes estimation for the spline clock: priors, posterior mode and inference."""
