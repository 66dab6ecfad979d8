"""What studies show: the comparison of methods, and its figure."""
