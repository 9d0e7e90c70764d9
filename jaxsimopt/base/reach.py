"""A digest of the Python values that a function can reach: globals, closures and attributes."""

import contextlib
import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsimopt.base.labels import is_pandas

_PURE_PACKAGES = {"jax", "jaxlib", "jaxsimopt", "math", "numpy", "functools", "builtins"}
# Names under which those packages draw numbers, read files or look things up at run time.
_IMPURE = {"load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "lib", "open"}
_IMPURE |= {"input", "eval", "exec", "globals", "vars", "getattr", "__import__"}
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.dtype)
_STANDARD_LIBRARY = (sysconfig.get_path("stdlib"), "<frozen")
_TUPLE_METHODS = {"_make", "_replace", "__replace__", "_asdict", "__getnewargs__"}
_MOST_VALUES = 20_000  # a limit: past it, tracing is cheaper than looking
_DEEPEST = 60  # a limit, well within Python's own on recursion
_CODES_KEPT = 1024  # a limit


class Reach:
    """What a walk from `root` found.

    Attributes:
        digest: Equal for two walks, while both are kept, only if they saw the same values.
        complete: Whether those values are all that a call can depend on.
        users_code: Whether it met a function from outside JAX, NumPy and this library.
        traced: Whether it met a value of an enclosing transformation.
        names: Every global and attribute name in those that belong to no installed package.
    """

    def __init__(self, root: Any) -> None:
        self.complete, self.users_code, self.traced = True, False, False
        self.names: set[str] = set()
        self._hash = hashlib.sha256()
        self._seen: dict[int, int] = {}
        self._kept: list[Any] = []  # an id means nothing once its object is gone
        self._visit(root, 0)
        self.digest = self._hash.hexdigest()
        del self._hash, self._seen

    @functools.cached_property
    def data_bytes(self) -> int:
        """The size of the arrays that it found, which it keeps alive."""
        return sum(v.nbytes for v in self._kept if isinstance(v, np.ndarray | jax.Array))

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """The NumPy arrays and pandas columns that it found, with the user's names for them."""
        names = self._names_by_id()
        for value in self._kept:
            is_table = is_pandas(value, "DataFrame")
            if not (is_table or type(value) is np.ndarray or is_pandas(value, "Series")):
                continue
            name = names.get(id(value), f"An array of shape {value.shape} that the function reads")
            if is_table:
                yield from ((f"{name}[{n!r}]", np.asarray(column)) for n, column in value.items())
            else:
                yield name, np.asarray(value)

    def _names_by_id(self) -> dict[int, str]:
        """The names under which the functions and dicts that it found hold values."""
        names: dict[int, str] = {}
        for holder in self._kept:
            held = list(holder.items()) if type(holder) is dict else []
            if isinstance(holder, types.FunctionType):
                code, scope = holder.__code__, holder.__globals__
                held = [(name, scope[name]) for name in code.co_names if name in scope]
                with contextlib.suppress(ValueError):  # a name not yet bound
                    cells = [cell.cell_contents for cell in holder.__closure__ or ()]
                    held += zip(code.co_freevars, cells, strict=True)
            for name, value in held:
                names.setdefault(id(value), str(name))
        return names

    def _note(self, *facts: Any) -> None:
        self._hash.update(repr(facts).encode())

    def _visit(self, value: Any, depth: int) -> None:
        if isinstance(value, (*_PLAIN, np.generic)):
            return self._note(type(value), value)
        if id(value) in self._seen:
            return self._note("again", self._seen[id(value)])
        self._seen[id(value)] = len(self._seen)
        self._kept.append(value)
        if depth > _DEEPEST or len(self._seen) > _MOST_VALUES:
            self.complete = False
            return self._note(id(value))
        try:
            parts = self._parts(value)
        except Exception:  # an object that does not bear looking at, such as a proxy
            self.complete, parts = False, [id(value)]
        self._note(id(type(value)), len(parts))
        for part in parts:
            self._visit(part, depth + 1)

    def _parts(self, value: Any) -> list[Any]:
        """The values that stand for `value`."""
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self._hash.update(value.tobytes())
            return [value.dtype, *value.shape]
        if isinstance(value, jax.Array | types.CodeType) or _is_pure_name(value):
            self.traced |= isinstance(value, jax.core.Tracer)
            self.complete &= not self.traced
            return [id(value)]
        if type(value) in (tuple, list, set, frozenset):
            return list(value)
        if type(value) is dict:
            return [*value, *value.values()]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod | jax.stages.Wrapped):
            if hasattr(value, "__wrapped__"):
                return [value.__wrapped__]
        elif isinstance(value, type):
            source = getattr(sys.modules.get(value.__module__), "__file__", None)
            if type(value) is type and not _is_installed(source):
                return [id(value), *value.__bases__, *_members(value)]
        elif _holds_only_attributes(value):
            items = list(value) if isinstance(value, tuple) else []
            return [type(value), getattr(value, "__dict__", None), *items]
        self.complete = False
        return [id(value)]

    def _function(self, function: types.FunctionType) -> list[Any]:
        code = function.__code__
        parts = [code, function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            try:
                parts.append(cell.cell_contents)
            except ValueError:  # a name not yet bound
                self.complete = False
        if _package(function.__globals__.get("__name__")) in _PURE_PACKAGES:
            return parts
        self.users_code = True
        if _is_installed(code.co_filename):  # too much to read; its wrappers hold the user's code
            self.complete = False
            return parts
        chains, names, imports = _globals_read(code)
        self.names |= names
        self.complete &= not imports and not names & _IMPURE
        for first, *attributes in chains:
            value = function.__globals__.get(first)  # a built-in counts as None
            package = None
            for name in attributes:
                if not isinstance(value, types.ModuleType):
                    break
                package = _package(value.__name__)
                value = vars(value).get(name, value)
            if package in _PURE_PACKAGES and callable(value) and not _draws(value):
                self._kept.append(value)
                value = id(value)
            parts.append(value)
        return [*parts, vars(function)]


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _is_installed(file: str | None) -> bool:
    return file is not None and ("-packages" in file or file.startswith(_STANDARD_LIBRARY))


def _draws(value: Any) -> bool:
    owner = type(getattr(value, "__self__", None))
    return any("numpy.random" in str(getattr(v, "__module__", "")) for v in (value, owner))


def _is_pure_name(value: Any) -> bool:
    """Whether it is a module of JAX, or something that a pure package defines at its top level."""
    if isinstance(value, types.ModuleType):
        return _package(value.__name__) in ("jax", "math")
    if not callable(value):
        return False
    module, name = getattr(value, "__module__", None), str(getattr(value, "__name__", ""))
    if _package(module) not in _PURE_PACKAGES or name in _IMPURE or _draws(value):
        return False
    return getattr(sys.modules.get(str(module)), name, None) is value


def _holds_only_attributes(value: Any) -> bool:
    """Whether its classes are all written in Python, and keep nothing in slots."""
    bases = [base for base in type(value).__mro__ if base not in (object, tuple)]
    return isinstance(value, types.SimpleNamespace) or (
        bool(bases)
        and all(vars(base).get("__slots__") == () or _is_plain_class(base) for base in bases)
    )


def _is_plain_class(kind: type) -> bool:
    native = (types.BuiltinFunctionType, types.WrapperDescriptorType, types.MethodDescriptorType)
    native_or_slot = (*native, types.MemberDescriptorType)
    return not any(isinstance(member, native_or_slot) for member in vars(kind).values())


def _members(kind: type) -> list[Any]:
    """A class's own attributes, less what Python or a decorator generated."""

    def written(name: str, member: Any) -> bool:
        if issubclass(kind, tuple) and name in _TUPLE_METHODS:
            return False
        if inspect.isfunction(member):
            source = getattr(inspect.unwrap(member), "__code__", member.__code__).co_filename
            generated = source == "<string>" or name == "__repr__"
            return not (generated and name.startswith("__") and name != "__call__")
        return not name.startswith("__") and name not in getattr(kind, "_fields", ())

    return [part for item in vars(kind).items() if written(*item) for part in item]


@functools.lru_cache(maxsize=_CODES_KEPT)
def _globals_read(code: types.CodeType) -> tuple[list[list[str]], set[str], bool]:
    """Dotted names such as `np.pi` that start at a global, all names, and whether it imports."""
    chains: list[list[str]] = []
    names, imports, following = set(code.co_names), False, False
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            chains.append([step.argval])
            following = True
        elif following and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chains[-1].append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            following = False
        imports |= step.opname == "IMPORT_NAME"
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more = _globals_read(inner)
            chains, names, imports = chains + more[0], names | more[1], imports or more[2]
    return chains, names, imports
