"""Krylov processes, the rank-1 updates and thick restarting. Nothing here knows of f."""
