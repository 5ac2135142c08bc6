"""A reader for each family of formats. Libraries are imported late, as most runs need none."""
