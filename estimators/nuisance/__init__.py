"""The nuisance models (propensity, outcome, censoring and missingness), their learners and their diagnostics."""
