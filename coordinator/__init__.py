"""Runs a plan on a cluster or in virtual time, and watches it."""
