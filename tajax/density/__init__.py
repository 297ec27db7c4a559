"""From draws of θ to log q. Nothing here knows priors."""
