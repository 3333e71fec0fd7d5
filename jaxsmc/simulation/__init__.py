"""The host's handle on the kernels."""
