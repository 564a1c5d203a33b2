"""The result, and the run folder."""
