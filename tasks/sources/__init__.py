"""Finding, fetching and validating the extract that a plan names."""
