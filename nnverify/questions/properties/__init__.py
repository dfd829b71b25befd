"""Properties that are written in Python, about features by name."""
