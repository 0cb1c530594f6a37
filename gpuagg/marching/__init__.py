"""Take a batch through its saved times on any backend."""
