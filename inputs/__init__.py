"""Files and Python objects into tables and graphs. It knows nothing of options or methods."""
