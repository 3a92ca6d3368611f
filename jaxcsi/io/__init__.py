"""Files: reading what other programs wrote, and writing what other programs can read."""
