"""RISC farms: a reader of recorded runs, and its study file."""
