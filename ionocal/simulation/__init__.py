"""Random skies, and what instruments and solvers make of them."""
