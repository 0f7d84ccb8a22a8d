"""jaxpf on whatever device JAX finds, beside the textbook filter."""
