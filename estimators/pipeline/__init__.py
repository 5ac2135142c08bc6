"""The steps of an analysis and their order, for `fit`, `blipflow check` and the Prefect flow alike."""
