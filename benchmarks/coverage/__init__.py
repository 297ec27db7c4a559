"""How often the default proposal's intervals hold the truth, beside its peers."""
