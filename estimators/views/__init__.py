"""A fit's tables shaped for a reader, and its figures. The report and notebooks both use them."""
