"""Show that a Lagrangian is concave without forming its matrix, by a randomised Lanczos test."""
