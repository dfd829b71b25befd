"""One file per relaxation. Each turns any problem into a conic program."""
