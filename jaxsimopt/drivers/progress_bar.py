"""Progress bars."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from jaxsimopt.base.settings import flag


@contextlib.contextmanager
def progress_bar(total: int, shown: bool | None, label: str) -> Iterator[Callable[[float], Any]]:
    """Yield a thread-safe function that adds replications. `None` shows it only on a terminal."""
    from tqdm import tqdm

    if shown is not None:
        flag("progress", shown)
    hidden = None if shown is None else not shown
    lock = threading.Lock()
    with tqdm(
        total=total, desc=label, unit=" reps", unit_scale=True, leave=False, disable=hidden
    ) as bar:

        def add(replications: float) -> None:
            with lock:
                if not bar.disable and bar.n == 0:
                    bar.reset()  # keeps compile time out of the time remaining
                bar.update(min(replications, total - bar.n))

        yield add
