"""Layer 3: the solution of one step's equations, whichever scheme wrote them."""
