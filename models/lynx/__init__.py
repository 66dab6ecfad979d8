"""Lynx and hare: the model and its study file."""
