"""The audit of our assembly against plain Firedrake. ``docs/verification.md`` describes it."""
