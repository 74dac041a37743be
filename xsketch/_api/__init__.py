"""The public functions: their docstrings and the checks of their arguments."""
