"""`pop.solve`: bounds and feasible points of polynomial problems."""
