"""Maximum likelihood with no gradient."""
