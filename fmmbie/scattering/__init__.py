"""The row with its defects: cells, the transparent boundary condition, leap and pullback."""
