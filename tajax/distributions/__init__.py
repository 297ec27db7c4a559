"""NumPyro's distributions and models, and their text."""
