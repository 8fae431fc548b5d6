"""The fit of `PhaseTypeForecaster`: a law over age, and its movement over the years."""
