"""Several files, joined by a query that DuckDB runs with no access to anything else."""

from .join import Join, open_data

__all__ = ["Join", "open_data"]
