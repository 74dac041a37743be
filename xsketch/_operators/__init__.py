"""A and M: products, solves, their cost, and what is known of the spectrum."""
