"""What the commands that need no flow do: `check`, `predict` and `init`."""
