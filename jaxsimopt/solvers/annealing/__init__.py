"""Variable-sample simulated annealing."""

__all__: list[str] = []
