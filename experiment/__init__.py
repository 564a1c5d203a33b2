"""What the user describes, checked and made into a plan."""
