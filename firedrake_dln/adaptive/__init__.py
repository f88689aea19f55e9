"""Layer 7: whether an attempt is good enough, and how wrong a whole run is, for any scheme."""
