"""Layer 2: energies, and the rewriting of ``F`` into one step's residual. UFL only, no solvers."""
