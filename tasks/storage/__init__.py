"""The cache: files named by their content, and the hash of the code that made them."""
