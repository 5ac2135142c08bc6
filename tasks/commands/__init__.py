"""What the commands that need no flow do: `check`, `predict`, `validate`, `export` and `init`."""
