"""The stages on a mesh: interfaces, source batches, the background row and the TBC."""
