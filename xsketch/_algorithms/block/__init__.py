"""One Krylov run for several columns."""
