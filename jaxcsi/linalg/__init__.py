"""Numerical kernels: phasors, real forms, Toeplitz, banded, subspace and eigenvalues."""
