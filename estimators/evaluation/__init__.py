"""How sure we are: standard errors, the bootstrap, sample splitting and the cross-fitted value."""
