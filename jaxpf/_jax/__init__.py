"""Tools that know nothing of statistics: trees, keys, batching rules, primitives and jaxprs."""
