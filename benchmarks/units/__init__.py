"""Models of many units. Run `python -m benchmarks.units`, with any of its studies' names."""
