"""A fitted rule: how it chooses an arm, how it is stored, and its thresholds in words."""
