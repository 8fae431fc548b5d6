"""Estimation on plain arrays: the objectives, their optimisation and the covariance.

Nothing here imports pandas or lifelines.
"""
