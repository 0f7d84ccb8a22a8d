"""Maximum likelihood by gradients."""
