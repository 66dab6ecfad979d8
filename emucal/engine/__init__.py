"""What joins algorithms to runs: budget, seeds, failures and resume, written once."""
