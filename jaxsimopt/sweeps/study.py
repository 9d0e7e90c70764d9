"""What a sweep returns."""

import os
import warnings
from pathlib import Path

from jaxsimopt.base.atomic import write_atomically
from jaxsimopt.storage.results import Results


class Study(Results):
    """The results of `sweep`, or of `load`. Stored results are read when asked for.

    Attributes:
        manifest: The seed, settings and library versions.

    >>> study = jso.sweep(jso.problems.binding_constraint(), jso.solvers.RSPLINE(),
    ...                   budget=500, macroreps=2)
    >>> study
    Study: 1 problem x 1 solver x 2 macroreplications, seed 0
    """

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page of tables and plots."""
        from jaxsimopt.analysis.report import render  # pandas and Matplotlib are slow to load

        write_atomically(Path(path), render(self).encode())


def load(out: str | os.PathLike[str]) -> Study:
    """Read the study that `sweep(..., out=out)` stored. It warns if runs are missing.

    >>> jso.load("nowhere")
    Traceback (most recent call last):
    FileNotFoundError: There is no study in nowhere: it has no manifest.json.
    """
    from jaxsimopt.storage.study_folder import FolderStore

    store = FolderStore(Path(out))
    manifest = store.read_manifest()
    if manifest is None:
        raise FileNotFoundError(f"There is no study in {out}: it has no manifest.json.")
    study = Study(manifest, store)
    cells = len(manifest["problems"]) * len(manifest["solvers"]) - len(manifest["skipped"])
    found, expected = len(study._frame(["status"], last_only=True)), cells * manifest["macroreps"]
    if found < expected:
        message = f"{out} has {found:,} of its {expected:,} runs; run the sweep again to finish it."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return study
