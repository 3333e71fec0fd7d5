"""The particle filter on the host: running it, and learning its twisting function."""
