"""A model and m to chains of the posterior."""
