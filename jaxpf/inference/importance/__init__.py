"""Posteriors with no time in them."""
