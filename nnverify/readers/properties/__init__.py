"""Properties to verify."""
