"""Gaussian-process emulators of the outputs. Torch is loaded only when one is used."""
