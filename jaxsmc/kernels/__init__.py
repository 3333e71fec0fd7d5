"""Pure JAX: arrays and functions in, arrays out. Nothing here knows a file or a name."""
