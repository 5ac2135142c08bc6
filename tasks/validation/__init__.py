"""From an extract to the rows that are analysed: derived columns, exclusions and checks."""

from .checks import checks_table
from .table import Validated, validate_table

__all__ = ["Validated", "checks_table", "validate_table"]
