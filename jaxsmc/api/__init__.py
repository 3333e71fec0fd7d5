"""What users call: fits, likelihoods, simulations, and the posterior that they hold."""
