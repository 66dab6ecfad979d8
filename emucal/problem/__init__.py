"""What is asked: parameters, targets and the rules that join them."""
