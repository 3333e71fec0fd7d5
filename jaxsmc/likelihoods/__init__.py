"""The likelihood of the whole series at given parameter values."""
