"""Layer 8: meshes that follow the solution, for any stepper and any model."""
