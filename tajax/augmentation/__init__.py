"""The prior p, the density q that the proposal induces, the weight m = p/q, and the checks on them."""
