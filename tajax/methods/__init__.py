"""`fit` and its competitors: short functions that read like the method."""
