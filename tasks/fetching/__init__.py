"""Bringing data from a URL or a database into a local folder. No credential leaves this package."""
