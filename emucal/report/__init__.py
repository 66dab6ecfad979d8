"""What a study shows: findings, sensitivity, plots and the HTML report."""
