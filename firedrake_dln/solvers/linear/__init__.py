"""The linear solvers: ours, which is built from the equation's structure, and the user's."""
