"""Many data sets at once: each step of a fit, on arrays with one more axis."""
