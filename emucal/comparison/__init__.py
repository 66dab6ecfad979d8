"""Emulated matching beside plain matching and ABC alone, on one problem."""
