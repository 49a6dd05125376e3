"""Case files, result files and plots."""
