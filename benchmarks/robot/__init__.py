"""A robot's filter, trained on known poses. Run `python -m benchmarks.robot`."""
