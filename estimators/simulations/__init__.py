"""The papers' simulation designs, with their true effects."""
