"""What runs leave on the disk: the cache, the run folders with their audit trail, and the notices."""
