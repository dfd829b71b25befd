"""One file per kind of claim, with its check."""
