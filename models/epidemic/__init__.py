"""A well-mixed epidemic: the model and its study file."""
