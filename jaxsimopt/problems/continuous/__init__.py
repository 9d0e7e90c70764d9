"""Problems on continuous spaces."""

from jaxsimopt.problems.continuous.functions import (
    asymmetric,
    beale,
    goldstein_price,
    griewank,
    powell,
    rastrigin,
    rosenbrock,
    schwefel,
    styblinski_tang,
    trigonometric,
)
from jaxsimopt.problems.continuous.inventory import inventory

__all__ = [
    "asymmetric",
    "beale",
    "goldstein_price",
    "griewank",
    "inventory",
    "powell",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "styblinski_tang",
    "trigonometric",
]
