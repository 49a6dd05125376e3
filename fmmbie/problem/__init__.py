"""What the user describes: materials, obstacles, incident waves and settings."""
