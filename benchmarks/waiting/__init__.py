"""The wait for a first answer. Run `python -m benchmarks.waiting`."""
