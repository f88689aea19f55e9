"""Layer 5: whether an attempt is good enough, for any scheme."""
