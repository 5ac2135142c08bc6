"""From a table to arrays: the history, its nuisances beside it, each decision's design, and the means of scores."""
