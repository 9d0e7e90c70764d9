"""Results on disk: `manifest.json`, and a Parquet file in `runs/` for each finished batch.

A file is named after the hash of its content, so damage shows, and no user's text reaches a path.
"""

import hashlib
import io
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxsimopt.base.atomic import write_atomically

FORMAT = 2  # which added named variables; a study without any is still written as format 1
SCHEMA = pa.schema(
    {
        "problem": pa.string(),
        "solver": pa.string(),
        "macrorep": pa.int64(),
        "checkpoint": pa.int64(),
        "replications": pa.int64(),
        "x": pa.list_(pa.float64()),
        "objective": pa.float64(),
        "stderr": pa.float64(),
        "constraints": pa.list_(pa.float64()),
        "feasible": pa.bool_(),
        "gap": pa.float64(),
        "spent": pa.int64(),
        "failures": pa.int64(),
        "status": pa.string(),
    }
)
_MANIFEST_KEYS = {"seed", "macroreps", "precision", "checkpoints", "problems", "solvers"}


class MemoryStore:
    def __init__(self) -> None:
        self._tables: list[pa.Table] = []

    def add(self, table: pa.Table) -> None:
        self._tables.append(table)

    def tables(self, columns: list[str] | None = None) -> Iterator[pa.Table]:
        return (table.select(columns or SCHEMA.names) for table in self._tables)


class FolderStore:
    def __init__(self, folder: Path) -> None:
        self.folder, self._runs, self._manifest = folder, folder / "runs", folder / "manifest.json"

    def read_manifest(self) -> dict[str, Any] | None:
        """`None` if there is no study here yet."""
        if self.folder.is_file():
            raise NotADirectoryError(f"{self.folder} is a file; a study is kept in a folder.")
        if not self._manifest.exists():
            if any(self._runs.glob("*.parquet")):
                raise ValueError(
                    f"{self._runs} has results but {self._manifest} is missing, so nothing says "
                    "what they are. Restore it, or use another folder."
                )
            return None
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = int(manifest["format"])
            if version <= FORMAT and (missing := _MANIFEST_KEYS - manifest.keys()):
                raise KeyError(min(missing))
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._manifest} is damaged or is not a study's manifest ({error!r}). Restore "
                "it, or use another folder."
            ) from None
        if version > FORMAT:
            raise ValueError(
                f"{self.folder} has format {version}, and this jaxsimopt reads up to {FORMAT}; "
                "upgrade it."
            )
        return manifest

    def has_results(self) -> bool:
        return any(self._runs.glob("[!.]*.parquet"))

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        self._runs.mkdir(parents=True, exist_ok=True)
        named = any("variables" in entry for entry in manifest["problems"].values())
        text = json.dumps({"format": FORMAT if named else 1, **manifest}, indent=1, allow_nan=False)
        write_atomically(self._manifest, f"{text}\n".encode())

    def add(self, table: pa.Table) -> None:
        buffer = io.BytesIO()
        pq.write_table(table, buffer, compression="zstd")
        content = buffer.getvalue()
        write_atomically(self._runs / _file_name(content), content)

    def _files(self) -> Iterator[tuple[Path, bytes | None]]:
        """Each file with its content, which is `None` if it is damaged."""
        for path in sorted(self._runs.glob("[!.]*.parquet")):
            content = path.read_bytes()
            yield path, content if path.name == _file_name(content) else None

    def set_aside_damaged(self) -> None:
        for path, content in self._files():
            if content is None:
                path.replace(path.with_name(f".{path.name}.damaged"))
                message = f"{path} is damaged; it is set aside and its runs are being redone."
                warnings.warn(message, RuntimeWarning, stacklevel=4)

    def tables(self, columns: list[str] | None = None) -> Iterator[pa.Table]:
        for path, content in self._files():
            if content is None:
                message = f"{path} is damaged and is left out; run the sweep again to redo it."
                warnings.warn(message, RuntimeWarning, stacklevel=4)
            else:
                yield pq.ParquetFile(pa.BufferReader(content)).read(columns, use_threads=False)


def _file_name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:24]}.parquet"
