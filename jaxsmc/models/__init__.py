"""What a model is: reactions, expressions, priors and observations, and the files that hold them."""
