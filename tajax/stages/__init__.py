"""The statistical steps of which every estimator is a recipe, each written and tuned once. They are internal."""
