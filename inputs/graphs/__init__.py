"""Graphs, and the delays on them, from each format and generator."""
