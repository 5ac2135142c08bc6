"""An analysis as it is shared: its rule and its tables, on grids too coarse to show one patient."""
