"""One node in the user's own program, with no coordinator."""
