"""f and its error function. Everything here is small and on the host."""
