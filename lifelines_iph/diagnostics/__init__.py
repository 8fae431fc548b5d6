"""Residuals, comparisons, resampling and plots of fitted models."""
