"""Layer 9: whole runs, with their output and checkpoints, for any stepper."""
