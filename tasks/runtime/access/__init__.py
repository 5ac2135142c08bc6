"""Who may use the private Prefect server: its owner's programs, and no web page but its own."""
