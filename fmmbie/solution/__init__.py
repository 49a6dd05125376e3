"""`solve`, and the answer with its error. `method` runs the six stages."""
