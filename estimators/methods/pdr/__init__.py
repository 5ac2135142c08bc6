"""PDR: penalized doubly robust rules for count and binary outcomes (Bian et al. 2023)."""
