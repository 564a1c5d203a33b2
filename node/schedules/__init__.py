"""Who talks to whom, and when. No I/O."""
