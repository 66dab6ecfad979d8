"""A housing market: the model and its study file."""
