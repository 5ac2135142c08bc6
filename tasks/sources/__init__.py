"""The plan's files: finding and hashing them, and joining several by a query."""
