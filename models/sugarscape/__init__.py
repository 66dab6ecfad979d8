"""Sugarscape: the model and its study file."""
