"""Structured linear algebra: Toeplitz, banded, subspace and eigenvalue kernels."""
