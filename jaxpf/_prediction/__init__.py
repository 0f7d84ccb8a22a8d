"""What draws from a model: simulation, forecasts and predictive checks."""
