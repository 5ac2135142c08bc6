"""Policy trees: the shallow decision tree with the best doubly robust value (Athey and Wager 2021)."""
