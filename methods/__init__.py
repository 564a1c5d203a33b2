"""One file for each method: mathematics on one schedule. No I/O."""
