"""Inner loops, written in Python and compiled by Numba. Numba is imported only when a kernel is first called."""
