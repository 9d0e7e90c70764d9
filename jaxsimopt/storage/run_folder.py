"""The folder of one `solve`: `run.json` says what it is, and `calls.jsonl` has every call."""

import contextlib
import json
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxsimopt.base.atomic import write_atomically

RUN_FORMAT = 1
_SYNC_SECONDS = 1.0  # a limit on what a power cut can lose; a killed process loses nothing


class RunFolder:
    """Held by one process at a time, until `close`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._manifest = folder, folder / "run.json"
        if folder.is_file():
            raise NotADirectoryError(f"{folder} is a file; a run is kept in a folder.")
        if (folder / "manifest.json").exists():
            raise ValueError(f"{folder} holds a sweep's study; give solve a folder of its own.")
        folder.mkdir(parents=True, exist_ok=True)
        self._calls, self._synced = (folder / "calls.jsonl").open("a+b", buffering=0), 0.0
        try:
            with contextlib.suppress(ImportError):  # Windows
                import fcntl

                fcntl.flock(self._calls, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise ValueError(f"Another solve is writing to {folder}; wait for it to end.") from None
        except OSError:
            pass  # a file system with no locks

    def close(self) -> None:
        self._calls.close()

    def read_manifest(self) -> dict[str, Any] | None:
        """`None` if there is no run here yet."""
        if not self._manifest.exists() and not os.fstat(self._calls.fileno()).st_size:
            return None
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = int(manifest["format"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._manifest} is missing or damaged ({error!r}), so nothing says what the "
                "calls beside it are. Restore it, or use another folder."
            ) from None
        if version > RUN_FORMAT:
            raise ValueError(
                f"{self.folder} has format {version}, from a newer jaxsimopt; upgrade."
            )
        return manifest

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps(manifest | {"format": RUN_FORMAT}, indent=1)
        write_atomically(self._manifest, f"{text}\n".encode())

    def read_calls(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The points, streams and values on each line. A line that a crash has torn is skipped."""
        self._calls.seek(0)
        lines, found = self._calls.readall().split(b"\n"), []
        for line in lines:
            with contextlib.suppress(ValueError, KeyError, TypeError):
                record = json.loads(line)
                points, streams = np.array(record["x"]), np.array(record["stream"], np.int64)
                found.append((points, streams, np.array(record["outputs"], float)))
        self._torn = bool(lines[-1])
        return found

    _torn = False

    def add_calls(self, points: np.ndarray, streams: np.ndarray, values: np.ndarray) -> None:
        outputs = [[v if math.isfinite(v) else str(v) for v in row] for row in values.tolist()]
        line = json.dumps({"x": points.tolist(), "stream": streams.tolist(), "outputs": outputs})
        rest, self._torn = b"\n" * self._torn + f"{line}\n".encode(), False
        while rest:
            rest = rest[self._calls.write(rest) :]
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._calls.fileno())
            self._synced = time.monotonic()
