"""Residuals, comparisons and resampling of fitted models."""
