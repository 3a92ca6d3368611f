"""The database over an area: its cells, learning their entries, and looking them up."""
