"""The `blipflow` command."""

from .app import main

__all__ = ["main"]
