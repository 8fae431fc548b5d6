"""Objectives, the EM, the search and the covariance. No pandas and no lifelines."""
