"""The Dirichlet process, with a base that draws rows."""
