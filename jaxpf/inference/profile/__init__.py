"""The profile likelihood of one parameter, and its interval. It is built on `fit`."""
