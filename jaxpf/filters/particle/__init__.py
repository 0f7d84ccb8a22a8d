"""The filters that weight and resample."""
