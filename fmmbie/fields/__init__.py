"""A solved field anywhere: leap, pullback, far field and power."""
