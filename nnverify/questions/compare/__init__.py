"""`compare`: what changed between two runs of `certify`."""
