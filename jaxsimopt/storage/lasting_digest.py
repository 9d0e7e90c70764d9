"""Digests of a model's code and data that are the same in every process."""

import functools
import hashlib
import inspect
import sys
import sysconfig
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsimopt.core.snapshot import Snapshot
from jaxsimopt.core.spaces.layout import Layout

_DEEPEST = 12  # a limit
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)


class Digests(NamedTuple):
    """`code` covers the user's functions and classes, and `data` the values that they can reach."""

    code: str
    data: str


def digests(value: Any) -> Digests:
    walk = _Walk()
    walk.visit(value, 0)
    return Digests(walk.code.hexdigest()[:16], walk.data.hexdigest()[:16])


class _Walk:
    def __init__(self) -> None:
        self.code, self.data = hashlib.sha256(), hashlib.sha256()
        self._seen: dict[int, Any] = {}

    def visit(self, value: Any, depth: int) -> None:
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
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if inspect.isfunction(value):
            return self._function(value)
        if inspect.isclass(value):
            self.code.update(value.__name__.encode())
            members = [m for n, m in vars(value).items() if n[:2] != "__" or inspect.isfunction(m)]
            return [*members, *value.__bases__] if _is_users(value) else []
        if inspect.ismodule(value):
            return []
        if hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        if _is_users(type(value)) or type(value).__module__.startswith("jaxsimopt"):
            return [type(value), getattr(value, "__dict__", None)]
        return [type(value), getattr(value, "__wrapped__", None)]

    def _function(self, function: Any) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if _is_bound(cell)]
        if not _is_users(function):
            self.code.update(function.__qualname__.encode())
            return cells
        names = self._bytecode(function.__code__)
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        modules = [vars(m) for m in used if inspect.ismodule(m) and _is_users(m)]
        used += [module[name] for module in modules for name in names if name in module]
        return [*cells, *used, function.__defaults__, function.__kwdefaults__]

    def _bytecode(self, code: Any) -> list[str]:
        """Comments and layout leave it alone. Gives the names that the code uses."""
        names = list(code.co_names)
        self.code.update(code.co_code + repr(names).encode())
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
    return not path.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("platlib")))
