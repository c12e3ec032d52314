"""Linear algebra that needs only what every frame can do."""
