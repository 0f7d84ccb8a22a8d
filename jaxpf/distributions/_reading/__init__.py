"""Reads what a model returns: its parts, and their kinds, densities, moments and draws."""
