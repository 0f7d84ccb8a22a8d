"""A test of the gradient by numbers."""
