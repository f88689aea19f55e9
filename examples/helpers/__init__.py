"""What the examples share. None of it is needed to use the package."""
