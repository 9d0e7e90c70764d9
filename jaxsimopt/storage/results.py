"""The runs of a study, as tables."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsimopt.base.atomic import write_atomically
from jaxsimopt.storage.named_points import entries_of, from_stored

if TYPE_CHECKING:
    import pandas as pd

_RUN = ["problem", "solver", "macrorep"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


class Results:
    """A `Study` without its report: all that the analysis may read."""

    def __init__(self, manifest: dict[str, Any], store: Any) -> None:
        self.manifest, self._store = manifest, store
        self._curves: Any = None

    def __repr__(self) -> str:
        sizes = {
            "problem": len(self.manifest["problems"]),
            "solver": len(self.manifest["solvers"]),
            "macroreplication": self.manifest["macroreps"],
        }
        shape = " x ".join(f"{n:,} {word}{'s' * (n != 1)}" for word, n in sizes.items())
        lines = [f"Study: {shape}, seed {self.manifest['seed']}"]
        for kind in ("skipped", "failed"):
            lines += ["  {} {solver} on {problem}: {reason}".format(kind, **cell)
                      for cell in self.manifest[kind]]  # fmt: skip
        return "\n".join(lines)

    @property
    def skipped(self) -> "pd.DataFrame":
        """The pairs that do not fit: `problem`, `solver` and `reason`."""
        return self._cells("skipped")

    @property
    def failed(self) -> "pd.DataFrame":
        """The pairs in which some batch raised an error. Running the sweep again retries them."""
        return self._cells("failed")

    def _cells(self, kind: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.manifest[kind], columns=["problem", "solver", "reason"])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run and checkpoint: the recommendation `x` and how good it really is."""
        return self._frame(None)

    def final(self) -> "pd.DataFrame":
        """The last row of each run."""
        return self._frame(None, last_only=True)

    def _frame(self, columns: list[str] | None, last_only: bool = False) -> "pd.DataFrame":
        import pandas as pd
        import pyarrow as pa
        import pyarrow.compute as pc

        from jaxsimopt.storage.study_folder import SCHEMA

        wanted = pc.field("macrorep") < self.manifest["macroreps"]
        if last_only:
            wanted &= pc.field("checkpoint") == self.manifest["checkpoints"]
        columns = columns and [*_RUN, "checkpoint", *columns]
        tables = [SCHEMA.empty_table().select(columns or SCHEMA.names)]
        tables += [table.filter(wanted) for table in self._store.tables(columns)]
        # Two processes that resumed one folder at once have stored some runs twice.
        frame = pa.concat_tables(tables).to_pandas().drop_duplicates([*_RUN, "checkpoint"])
        places = [pd.Index(list(self.manifest[f"{k}s"])).get_indexer(frame[k]) for k in _RUN[:2]]
        frame = frame.iloc[np.lexsort([frame["checkpoint"], frame["macrorep"], *places[::-1]])]
        if "x" in frame:
            pairs = zip(frame["x"], frame["problem"], strict=True)
            points = [_point(self.manifest["problems"][name], x) for x, name in pairs]
            frame = frame.assign(x=pd.Series(points, frame.index, object))
        return frame.reset_index(drop=True)

    def to_csv(self, path: str | os.PathLike[str], *, final: bool = False) -> None:
        """Write `to_frame()`, or `final()`, with a column for each coordinate and constraint.

        A named variable's column is `x_` and its name. A name or a value that a spreadsheet would
        run as a formula is written after an apostrophe.
        """
        import pandas as pd

        frame = self.final() if final else self.to_frame()
        for name in ("problem", "solver"):
            frame[name] = frame[name].map(_inert)
        points = frame.pop("x").tolist()
        if any(isinstance(x, dict) for x in points):
            entries = (entries_of(x) if isinstance(x, dict) else enumerate(x) for x in points)
            rows = [{str(label): _inert(value) for label, value in row} for row in entries]
            columns = pd.DataFrame(rows, dtype=object)
        else:
            columns = pd.DataFrame(_padded(points))
        constraints = pd.DataFrame(_padded(frame.pop("constraints").tolist()))
        parts = [columns.add_prefix("x_"), constraints.add_prefix("constraint_")]
        text = pd.concat([frame, *parts], axis=1).to_csv(index=False, lineterminator="\r\n")
        write_atomically(Path(path), text.encode())


def _point(problem: dict[str, Any], x: np.ndarray) -> Any:
    if "variables" in problem:
        return from_stored(problem["variables"], x)
    return x.astype(np.int64) if problem["integer"] else x


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value


def _padded(rows: list[np.ndarray]) -> list[np.ndarray]:
    """Problems may differ in their numbers of coordinates and constraints."""
    width = max(map(len, rows), default=0)
    return [r if len(r) == width else np.append(r, [np.nan] * (width - len(r))) for r in rows]
