"""The filters that condition as a Gaussian does."""
