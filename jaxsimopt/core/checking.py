"""The replications that go to checking an oracle or an answer: how many, and their count."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

from jaxsimopt.base import deadline
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.simulate import replication_size

_WORK = 3e7  # chosen: additions in one call of a check, which take some hundredths of a second
_FEWEST = 4  # chosen: replications, however costly, since a check needs a few to see anything


@dataclasses.dataclass
class Count:
    replications: int = 0


_COUNT: contextvars.ContextVar[Count | None] = contextvars.ContextVar("count", default=None)


@contextlib.contextmanager
def counted() -> Iterator[Count]:
    """Counts what is charged within the block, however deep in the library the check is."""
    token = _COUNT.set(count := Count())
    try:
        yield count
    finally:
        _COUNT.reset(token)


def charge(replications: int) -> None:
    """Call this before a check runs that many. It raises `TimeIsUp` once a time limit is past."""
    deadline.check()
    if count := _COUNT.get():
        count.replications += int(replications)


def affordable(problem: Problem, wanted: int) -> int:
    """`wanted` replications, or fewer if the program of a JAX oracle shows it to be costly."""
    return min(wanted, max(_FEWEST, int(_WORK / max(replication_size(problem).work, 1))))
