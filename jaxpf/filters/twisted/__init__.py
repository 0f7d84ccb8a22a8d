"""A particle filter that steers its draws by the data ahead. docs/twisting.md derives it."""
