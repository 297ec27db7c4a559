"""What joins stages into an estimator."""
