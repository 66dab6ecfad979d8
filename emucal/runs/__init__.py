"""How real runs are made and kept."""
