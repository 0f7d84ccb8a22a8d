"""Keys, noise, and the marks that discrete draws leave in a trace."""
