"""Rivals that learn from data and have no model of paths."""
