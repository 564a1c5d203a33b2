"""Rows of features and labels, from each format."""
