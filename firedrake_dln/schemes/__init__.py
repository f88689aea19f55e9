"""Layer 5: the schemes, one to a file, and the one-leg step that carries out any of them."""
