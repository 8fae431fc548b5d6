"""Tests of covariates, in a proportional hazards working model that has no phases."""
