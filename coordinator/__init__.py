"""Carries out one plan and watches it."""
