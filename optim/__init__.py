"""Objectives, update rules, rates and spectral constants. No I/O."""
