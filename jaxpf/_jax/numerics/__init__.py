"""Linear algebra and special functions that keep their digits."""
