"""Figures of results and databases. Nothing here uses pyplot or needs a display."""
