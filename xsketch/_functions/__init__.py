"""The families of functions: for each, its error function and the runs that it needs."""
