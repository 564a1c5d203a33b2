"""Tables: read, scaled and dealt to the nodes."""
