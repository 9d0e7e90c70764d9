"""Parts of the discrete convex solvers."""
