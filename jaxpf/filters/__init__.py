"""The filters. Their public names are at the top of the package."""
