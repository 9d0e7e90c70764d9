"""The names under which the CLI and study files find problems."""

from collections.abc import Callable
from typing import TypeVar

from jaxsimopt.core.problem import Problem

Builder = TypeVar("Builder", bound=Callable[..., Problem])

CATALOGUE: dict[str, Callable[..., Problem]] = {}


def catalogued(builder: Builder) -> Builder:
    """List a function that builds a problem and has a default for each argument."""
    CATALOGUE[builder.__name__] = builder
    return builder
