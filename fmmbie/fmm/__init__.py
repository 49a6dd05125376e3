"""The planned block FMM, its preconditioner, and one-off sums by FMMLIB2D."""
