"""Layer 4: accepted steps on the tape of ``firedrake.adjoint``, whichever scheme took them."""
