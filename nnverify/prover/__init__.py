"""Search for evidence and for witnesses, by plans of steps. Nothing here is trusted."""
