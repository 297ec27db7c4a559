"""Partial pooling: a hierarchical normal prior on one parameter, across posteriors of separate rows."""
