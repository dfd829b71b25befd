"""Questions about networks and graphs, written as polynomial problems."""
