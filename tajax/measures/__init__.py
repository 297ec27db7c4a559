"""Random measures as batches of weighted atoms, and the weights of the real rows."""
