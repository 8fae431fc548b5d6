"""The fit on a spline clock, under priors whose strength is learnt from the data."""
