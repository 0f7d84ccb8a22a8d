"""Tail probabilities in logarithms, and the truncated and censored laws that rest on them."""
