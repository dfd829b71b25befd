"""What is claimed, the evidence that proves it, the file that holds both, and `check`."""
