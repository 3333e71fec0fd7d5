"""Getting weighted particles to one row."""
