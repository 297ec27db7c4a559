"""Questions to a posterior: probabilities, Bayes factors and borrowing."""
