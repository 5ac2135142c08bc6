"""pdWOLS: penalized dynamic weighted least squares for continuous outcomes (Bian et al. 2023)."""
