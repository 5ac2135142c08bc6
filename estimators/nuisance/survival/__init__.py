"""The hazard models of a survival outcome, and the doubly robust pseudo-outcome that they give every patient."""
