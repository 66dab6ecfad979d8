"""Approximate Bayesian computation: the kernel, the samplers and the posterior."""
