"""What a run gives, and the files that keep it."""
