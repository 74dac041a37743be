"""For each family of functions, the Krylov runs that give f(tA) b for one vector b."""
