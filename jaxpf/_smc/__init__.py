"""Sequential Monte Carlo itself: one step of a population, and one step of a particle."""
