"""Long studies, whose results the manual reports. Run them with ``python -m benchmarks``."""
