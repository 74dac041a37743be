"""Faber and Chebyshev series."""
