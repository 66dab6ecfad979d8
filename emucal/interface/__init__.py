"""Ways in other than Python: the command line and the study file."""
