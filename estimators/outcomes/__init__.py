"""The outcome types. Each owns its validation, its pseudo-outcome and its doubly robust score."""
