"""Channels after TR 38.901, as functions of a scene's key and a position."""
