"""The proposals of `importance_sample`, which are fitted to a static posterior."""
