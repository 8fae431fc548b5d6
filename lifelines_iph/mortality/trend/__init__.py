"""The model behind `PhaseTypeForecaster`: a baseline curve over age, and a state-space trend."""
