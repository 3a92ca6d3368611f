"""One trial, and the drops that it takes place in."""
