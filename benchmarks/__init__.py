"""Measurements of speed and memory. Run them from the checkout: ``python -m benchmarks.speed``."""
