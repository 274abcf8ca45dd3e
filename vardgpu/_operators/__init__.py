"""The projector and the priors."""
