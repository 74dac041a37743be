"""Krylov processes, the rank-1 update and thick restarting. Nothing here knows of f."""
