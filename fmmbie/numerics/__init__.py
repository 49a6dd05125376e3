"""Small helpers for arrays, dense matrices, polynomials and checked numbers."""
