"""The objective's parts: the likelihood of the counts, and the priors."""
