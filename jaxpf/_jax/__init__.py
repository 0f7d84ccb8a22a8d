"""Tools that know nothing of statistics."""
