"""jaxpf against its peers, on the same models, data, precision and resampling rule."""
