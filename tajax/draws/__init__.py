"""A recipe and a random measure to a stream of θ. Nothing here knows priors."""
