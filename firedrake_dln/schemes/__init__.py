"""Layer 4: how to attempt a step and how to accept it, one scheme to a file."""
