"""CuPy vectors."""
