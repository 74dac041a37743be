"""A, prepared for products, and what its entries tell."""
