"""Parts of `Annealing`."""
