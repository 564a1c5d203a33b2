"""The error, the counts, and when to stop."""
