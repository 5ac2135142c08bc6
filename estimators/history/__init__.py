"""From a table to arrays: the cohort, its resamples, and each decision's design. Nothing here fits a model of them."""
