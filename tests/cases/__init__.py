"""Inputs with known answers. The tests own them, and the benchmarks borrow them."""
