"""Territorial birds: the model and its study file."""
