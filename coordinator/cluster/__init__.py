"""A plan on worker processes."""
