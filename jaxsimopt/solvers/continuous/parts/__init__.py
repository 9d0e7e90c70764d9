"""Parts of the continuous solvers."""
