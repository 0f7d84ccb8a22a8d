"""Learning parameters. The public names are at the top of the package."""
