"""External validation: the results of a frozen rule in patients that it was not fitted on."""
