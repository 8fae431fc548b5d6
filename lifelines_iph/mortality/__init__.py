"""Human Mortality Database files, and forecasts of mortality."""
