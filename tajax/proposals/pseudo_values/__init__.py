"""The default: a Dirichlet process whose base draws pseudo-values of θ."""
