"""Priors in an unconstrained space, with the mass at values that no float can hold."""
