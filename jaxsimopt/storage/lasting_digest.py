"""Digests of a model's code and data that are the same in every process."""

import datetime
import decimal
import dis
import enum
import fractions
import functools
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
import types
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsimopt.core.snapshot import Snapshot
from jaxsimopt.core.spaces.layout import Layout
from jaxsimopt.core.spaces.polytope import Polytope
from jaxsimopt.core.spaces.variables import Integer, Real

_DEEPEST = 100  # a limit: an optax chain alone is nested more than twelve deep
_PLAIN = (
    *(type(None), bool, int, complex, str, bytes, range, enum.Enum),
    *(decimal.Decimal, fractions.Fraction, datetime.date, datetime.timedelta),
)
_INSTALLED = sysconfig.get_path("purelib"), sysconfig.get_path("platlib")


class Digests(NamedTuple):
    """`code` covers the user's functions and classes, and `data` the values that they can reach."""

    code: str
    data: str


def digests(value: Any, *, texts: bool = True) -> Digests:
    walk = _Walk(texts)
    walk.visit(value, 0)
    return Digests(walk.code.hexdigest()[:16], walk.data.hexdigest()[:16])


def packages(value: Any) -> tuple[set[str], set[str]]:
    """Those that the user's code in `value` uses, and those that it imports only as it runs."""
    walk = _Walk()
    walk.visit(value, 0)
    return walk.used | walk.imported, walk.imported


class _Walk:
    def __init__(self, texts: bool = True) -> None:
        self._texts = texts
        self.code, self.data = hashlib.sha256(), hashlib.sha256()
        self.used: set[str] = set()
        self.imported: set[str] = set()
        self._seen: dict[int, Any] = {}

    def visit(self, value: Any, depth: int) -> None:
        if isinstance(value, np.ndarray | np.generic) and not value.ndim:
            value = value.item()
        if isinstance(value, float):  # 1, 1.0 and np.float64(1) are one setting
            return self.data.update(
                repr(int(value) if value.is_integer() else float(value)).encode()
            )
        if isinstance(value, str) and not self._texts:
            return None
        if isinstance(value, _PLAIN):
            return self.data.update(repr(value).encode())
        if id(value) in self._seen or depth > _DEEPEST:
            return None
        self._seen[id(value)] = value
        for part in self._parts(value):
            self.visit(part, depth + 1)
        if isinstance(value, np.ndarray | np.generic | jax.Array | tuple | list | dict):
            del self._seen[id(value)]  # whether two are one object is chance

    def _parts(self, value: Any) -> list[Any]:
        value = getattr(value, "py_func", value)  # Numba's
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            if value.dtype.kind == "O" if isinstance(value.dtype, np.dtype) else True:
                return value.tolist() if isinstance(value, np.ndarray) else []
            self.data.update(np.ascontiguousarray(value).tobytes())
            return [value.shape]
        if isinstance(value, dict):
            return [part for pair in list(value.items()) for part in pair]
        if isinstance(value, list | tuple | set | frozenset):
            return sorted(value, key=repr) if isinstance(value, set | frozenset) else list(value)
        if isinstance(value, Snapshot):  # its program and a layout's identity are this process's
            return [value.__wrapped__]
        if isinstance(value, Layout):
            return [value.variables]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, PurePath):  # its folder differs from machine to machine
            return [value.name]
        if isinstance(value, types.SimpleNamespace):
            return [vars(value)]
        if isinstance(value, property | functools.cached_property):
            return [getattr(value, "fget", None) or getattr(value, "func", None)]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if inspect.isfunction(value):
            return self._function(value)
        if inspect.isclass(value):
            self.code.update(value.__name__.encode())
            self._note(value.__module__)
            members = [m for n, m in vars(value).items() if n[:2] != "__" or inspect.isfunction(m)]
            return [*members, *value.__bases__] if _is_users(value) else []
        if inspect.ismodule(value):
            self._note(value.__name__)
            return []
        if isinstance(value, np.ufunc) or inspect.isbuiltin(value):
            self.code.update(value.__name__.encode())
            return []
        if hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        if _is_users(type(value)) or type(value).__module__.startswith("jaxsimopt"):
            attributes = getattr(value, "__dict__", None)
            if isinstance(value, Polytope | Real | Integer):  # labels only say how input is read
                attributes = {name: v for name, v in vars(value).items() if name != "_labels"}
            return [type(value), attributes]
        return [type(value), getattr(value, "__wrapped__", None)]

    def _function(self, function: Any) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if _is_bound(cell)]
        if not _is_users(function):
            self.code.update(function.__qualname__.encode())
            self._note(function.__module__)
            return [*cells, function.__defaults__]
        names = self._bytecode(function.__code__)
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        modules = [vars(m) for m in used if inspect.ismodule(m) and _is_users(m)]
        used += [module[name] for module in modules for name in names if name in module]
        return [*cells, *used, function.__defaults__, function.__kwdefaults__]

    def _note(self, module: str | None) -> None:
        self.used.add((module or "").partition(".")[0])

    def _imported(self, name: str) -> None:
        """A module that a function imports may not be loaded yet, so it is known by its file."""
        self.imported.add(package := name.partition(".")[0])
        try:
            spec = package not in sys.stdlib_module_names and importlib.util.find_spec(package)
        except (ImportError, ValueError):
            return
        if spec and package != "jaxsimopt" and not (spec.origin or "").startswith(_INSTALLED):
            folders = spec.submodule_search_locations or ()
            files = [path for folder in folders for path in sorted(Path(folder).rglob("*.py"))]
            for path in files if folders else filter(Path.is_file, [Path(spec.origin or "")]):
                self.code.update(path.read_bytes().replace(b"\r", b""))

    def _bytecode(self, code: Any) -> list[str]:
        """Comments and layout leave it alone. Gives the names that the code uses."""
        names = list(code.co_names)
        self.code.update(code.co_code + repr(names).encode())
        for instruction in dis.get_instructions(code):
            if instruction.opname == "IMPORT_NAME":
                self._imported(instruction.argval)
        for constant in code.co_consts:
            if inspect.iscode(constant):
                names += self._bytecode(constant)
            else:
                plain = sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
                self.code.update(repr(plain).encode())
        return names


def _is_bound(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _is_users(code: Any) -> bool:
    name = code.__name__ if inspect.ismodule(code) else code.__module__ or ""
    package = name.partition(".")[0]
    if package == "jaxsimopt" or package in sys.stdlib_module_names - {"__main__"}:
        return False
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return not path.startswith(_INSTALLED)
