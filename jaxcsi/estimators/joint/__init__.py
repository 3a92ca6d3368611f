"""Estimators that separate a cover's users by delay and direction at once."""
