"""The run folder, figures and the report."""
