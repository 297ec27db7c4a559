"""A functional with a proposal whose defaults are filled in: all that q depends on. Nothing here knows priors."""
