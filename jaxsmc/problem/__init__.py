"""A model bound to data."""
