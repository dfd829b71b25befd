"""The floating-point steps of the proofs again, in rational arithmetic."""
