"""Searches for evidence and for witnesses. Nothing here is trusted."""
