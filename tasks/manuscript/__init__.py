"""The files for a paper, made from a stored run: a Word document, its tables and its figures."""
