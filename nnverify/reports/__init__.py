"""Reports and figures: presentation only."""
