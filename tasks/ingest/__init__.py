"""From a plan's `data` to the rows that are analysed.

1. `open_data` finds or fetches the files, and hashes them.
2. A `ReadRequest` says which columns are needed, and how each is used.
3. A reader in `formats/` gives an `Extract` of those columns as they are stored.
4. `cleaning.clean` gives each column its type, whichever reader it came from.
5. `validate_extract` derives columns, applies the exclusions and checks what is left.
"""

from .checks import checks_table
from .extract import Extract
from .join import Join, open_data
from .request import ColumnUse, ReadRequest, derived_uses
from .source import Source
from .validation import CheckedDataset, validate_extract

__all__ = [
    "CheckedDataset",
    "ColumnUse",
    "Extract",
    "Join",
    "ReadRequest",
    "Source",
    "checks_table",
    "derived_uses",
    "open_data",
    "validate_extract",
]
