"""The estimator classes that Python users call."""
