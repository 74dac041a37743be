"""NumPy vectors, with SciPy, Numba or PETSc."""
