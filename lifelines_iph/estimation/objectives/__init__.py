"""What is minimised: the likelihood, the losses on a table, and the priors."""
