"""What users call: run, simulate, plan, compare and report."""
