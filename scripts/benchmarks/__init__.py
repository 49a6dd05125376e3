"""The groups of scripts/benchmark.py, and the `tools` that they share."""
