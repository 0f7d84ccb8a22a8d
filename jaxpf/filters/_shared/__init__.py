"""What all filters share: their methods, their state, and the one scan."""
