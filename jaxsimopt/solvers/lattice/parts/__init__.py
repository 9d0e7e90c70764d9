"""Parts of the lattice solvers."""
