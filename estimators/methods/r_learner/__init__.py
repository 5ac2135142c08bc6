"""The R-learner: a stack of simple and boosted models of the effect (Nie and Wager 2021)."""
