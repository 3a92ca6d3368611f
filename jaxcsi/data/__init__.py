"""Channels and databases in memory, whatever file they came from."""
