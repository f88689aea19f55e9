"""Layer 7: whole runs, with their output and checkpoints, for any stepper."""
