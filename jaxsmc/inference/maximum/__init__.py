"""Maximum likelihood, and profile intervals."""
