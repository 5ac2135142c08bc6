"""Run folders: opening, verifying and comparing them."""
