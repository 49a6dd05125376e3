"""Shapes, and the panels that discretise them."""
