"""Graphs: generated or read, with their delays."""
