"""What every layer uses: array types, errors, warnings, options and the base of every result."""
