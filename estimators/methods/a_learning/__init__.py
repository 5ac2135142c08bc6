"""A-learning: the classical doubly robust estimator, and the comparator of the penalized methods."""
