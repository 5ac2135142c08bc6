"""Value search: the linear rule with the best estimated mean outcome (Pan and Zhao 2021)."""
