"""f(tA) as a dense matrix, for a small order, many columns or a long time."""
