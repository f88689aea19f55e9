"""Layer 6: meshes that follow the solution, for any stepper and any model."""
