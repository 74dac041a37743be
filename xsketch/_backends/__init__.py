"""The few operations on long vectors. Only this folder names an array library other than NumPy."""
