"""The posterior and the evidence after each observation."""
