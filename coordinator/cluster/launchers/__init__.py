"""Ways to get worker processes."""
