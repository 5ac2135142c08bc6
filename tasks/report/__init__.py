"""The report: one HTML file that works offline and prints well."""

from .page import Page, render_report

__all__ = ["Page", "render_report"]
