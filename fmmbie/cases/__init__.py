"""Reading case files and point files."""
