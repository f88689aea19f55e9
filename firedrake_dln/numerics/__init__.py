"""Layer 1: weights, estimates, controllers and past levels. Numbers only, no Firedrake."""
