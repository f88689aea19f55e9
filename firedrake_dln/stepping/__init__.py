"""Layer 6: the stepper, which has a scheme. It keeps the history, starts the run and offers Irksome's interface."""
