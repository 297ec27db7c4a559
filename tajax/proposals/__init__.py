"""Draw random measures: bases, the Dirichlet process, the bootstrap. Nothing here knows functionals."""
