"""What a plan asks for: the outcome, each decision, eligibility, inference and disclosure."""
