"""The table of observations, and reading it from files."""
