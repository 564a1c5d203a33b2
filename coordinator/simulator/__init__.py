"""A plan in virtual time."""
