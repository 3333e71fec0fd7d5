"""Host-side loops: they decide what to simulate, and turn the kernels' weights into a posterior."""
