"""A user's function as it was when its problem was built.

JAX knows a function by its identity, so it would miss a changed global or attribute. Here a
function is traced at once and known by its program: an edited model compiles again, and an equal
one does not, even under a new name.
"""

import collections
import contextlib
import copy
import functools
import itertools
import random
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimopt.base.checks import is_traced
from jaxsimopt.base.compat import enable_x64
from jaxsimopt.base.reach import Reach
from jaxsimopt.core.data_precision import warn_of_lost_data
from jaxsimopt.engine import wide_integers
from jaxsimopt.engine.digest import Digest, own_constants
from jaxsimopt.engine.jaxprs import bare_type, names_hold
from jaxsimopt.engine.streams import KEY_WORDS, wrap_words

_PROGRAMS_KEPT = 32  # a limit
_BYTES_KEPT = 2**24  # a limit on the data that those programs close over, but for the latest one's

# JAX keeps its traces of jitted helpers and loop bodies; under a new value of this, it has none.
_EPOCH = jax.make_user_context(0)
_EPOCHS = itertools.count(1)
_RECENT: collections.OrderedDict[Any, "_Program"] = collections.OrderedDict()
_LOCK = threading.Lock()


class HiddenDraws(TypeError):
    """Two traces of a function differ, or tracing it draws from a global generator."""


class _ByIdentity:
    """Makes an unhashable callable usable as part of a pytree's structure."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any) -> Any:
        return self.__wrapped__(*args)


def as_pytree(function: Any) -> Any:
    """A plain function becomes a pytree without leaves; a callable pytree is left as it is."""
    if not jax.tree_util.all_leaves([function]):
        return function
    try:
        hash(function)
    except TypeError:
        function = _ByIdentity(function)
    return jax.tree_util.Partial(function)


class _Program:
    """One trace of a function, for arguments of the types in `signature`."""

    opened: Any = None  # what `TracedOracle` has made of it

    def __init__(self, function: Any, point: Any, keyed: bool, lattice: bool, reach: Reach) -> None:
        leaves, structure = jax.tree.flatten(function)
        self.reach, self.legacy_key = reach, False  # `reach` keeps the ids in its digest alive
        arguments = [list(map(bare_type, leaves)), point, *[_key_type()] * keyed]
        self.signature = _signature(arguments)

        def trace() -> Digest:
            def call(leaves: list[Any], x: Any, *key: Any) -> Any:
                if self.legacy_key:
                    words = jax.random.key_data(key[0])
                    key = (jax.random.wrap_key_data(words, impl="threefry2x32"),)
                return jax.tree.unflatten(structure, leaves)(x, *key)

            with _EPOCH(next(_EPOCHS)), _mesh_for(reach):
                self.closed, shapes = jax.make_jaxpr(call, return_shape=True)(*arguments)
            self.outputs = jax.tree.structure(shapes)
            return Digest(self.closed)

        try:
            digest = trace()
        except NotImplementedError as error:
            if not keyed or "threefry" not in str(error):
                raise
            self.legacy_key = True  # jax.random.poisson accepts only JAX's default generator
            digest = trace()
        self.repeatable = reach.complete and _reach(function).digest == reach.digest
        if keyed and not self.repeatable:
            # A draw from few values may repeat; another thread is unlikely to draw in both traces.
            for _ in range(2):
                before = global_generators()
                if trace().text != digest.text:
                    raise HiddenDraws
                if global_generators() == before:
                    break
            else:
                raise HiddenDraws
        own_constants(self.closed)
        self.text, self.widened = digest.text, lattice and reach.users_code
        if self.widened:
            self._widen(arguments)
        # Python that runs later is known only by the function that it came from, and its state.
        self.source = None if names_hold() and digest.whole else (structure, reach.digest)
        self.identity = digest.text, self.outputs, self.widened, self.source
        self.repeatable &= not digest.traced
        # Values of an enclosing `jit` or `vmap` become leaves, so that they are seen as arguments.
        self.enclosing = [value for value in self.closed.consts if is_traced(value)]

    def _widen(self, arguments: list[Any]) -> None:
        def call(leaves: list[Any], x: Any, *key: Any) -> list[Any]:
            return wide_integers.true_outputs(self.closed, leaves, x, *key)

        with jax.numpy_rank_promotion("allow"), _mesh_for(self.reach):
            self.closed = jax.make_jaxpr(call)(*arguments)

    def __call__(self, arguments: list[Any], enclosing: list[Any]) -> Any:
        given = iter(enclosing)
        constants = [next(given) if is_traced(value) else value for value in self.closed.consts]
        results = jax.core.eval_jaxpr(self.closed.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.outputs, results)


def global_generators() -> int:
    """A hash of the states of `random` and `np.random`."""
    state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    words = [np.asarray(part).tobytes() for part in state["state"].values()]
    return hash((random.getstate(), state["has_gauss"], *words))


@functools.cache
def _key_type() -> Any:
    return bare_type(jax.eval_shape(wrap_words, KEY_WORDS))


def _mesh_for(reach: Reach) -> Any:
    """None, as a program traced for one mesh would fail on another, and inside `shard_map`."""
    if jax.sharding.get_abstract_mesh().manual_axes and reach.traced:
        return contextlib.nullcontext()  # it closes over a value of the enclosing `shard_map`
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _signature(arguments: Any) -> tuple[Any, ...]:
    types = [v if hasattr(v, "dtype") else jax.typeof(v) for v in jax.tree.leaves(arguments)]
    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    return jnp.result_type(float), *((t.shape, canonical(t.dtype)) for t in types)


def _reach(function: Any) -> Reach:
    return Reach(jax.tree.map(lambda _: 0, function))  # the leaves are arguments, not code


def _program(function: Any, point: Any, keyed: bool, lattice: bool) -> _Program:
    """Tracing is skipped if nothing that the function can reach has changed, as in a grid."""
    reach = _reach(function)
    leaves, structure = jax.tree.flatten(function)
    types = _signature([leaves, point]), tuple(jax.typeof(leaf).weak_type for leaf in leaves)
    key = reach.digest, types, keyed, lattice, repr(jax.config.values)
    with _LOCK:
        if key in _RECENT and _RECENT[key].source in (None, (structure, reach.digest)):
            _RECENT.move_to_end(key)
            return _RECENT[key]
    program = _Program(function, point, keyed, lattice, reach)
    if program.repeatable:
        with _LOCK:
            _RECENT[key] = program
            while len(_RECENT) > _PROGRAMS_KEPT or _older_bytes() > _BYTES_KEPT:
                _RECENT.popitem(last=False)
    return program


def _older_bytes() -> int:
    return sum(program.reach.data_bytes for program in list(_RECENT.values())[:-1])


class _Structure:
    """A snapshot less its leaves. Two are equal if their programs are."""

    def __init__(self, tree: Any, program: _Program | None, keyed: bool, lattice: bool) -> None:
        self.tree, self.program, self.keyed, self.lattice = tree, program, keyed, lattice
        self.identity = object() if program is None else program.identity
        self.answers: dict[Any, Any] = {}
        self.altered = False  # whether it came from another process, whose program was different

    @property
    def lasting_identity(self) -> str | None:
        """The identity as text for other processes, unless it rests on Python objects."""
        program = self.program
        if program is None or self.altered or program.source or program.enclosing:
            return None
        return repr(program.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)


class Snapshot:
    """A callable pytree with the leaves and attributes of the function that it was taken of."""

    def __init__(self, structure: _Structure, leaves: Any) -> None:
        self._structure, self._leaves = structure, list(leaves)

    @classmethod
    def of(cls, function: Any, point: Any, *, keyed: bool, lattice: bool) -> "Snapshot":
        """Of `function(x, key)`, or `function(x)`, a callable pytree. Faults wait for a call."""
        function = function.__wrapped__ if isinstance(function, cls) else function
        leaves, tree = jax.tree.flatten(function)
        program = None
        with contextlib.suppress(Exception):
            program = _program(function, point, keyed, lattice)
            leaves += program.enclosing
        return cls(_Structure(tree, program, keyed, lattice), leaves)

    @property
    def __wrapped__(self) -> Any:
        tree = self._structure.tree
        return tree.unflatten(self._leaves[: tree.num_leaves])

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        own = self._structure
        ours = len(arguments) == 1 + own.keyed and is_traced(arguments[0]) and not named
        if ours and own.keyed:
            ours = getattr(arguments[1], "dtype", None) == _key_type().dtype
        if not ours or not isinstance(arguments[0], jax.Array):
            return self._called_directly(*arguments, **named)
        point = jax.ShapeDtypeStruct(arguments[0].shape, arguments[0].dtype)
        program, leaves, enclosing = self.traced_for(point)
        return program([leaves, *arguments], enclosing)

    def traced_for(self, point: jax.ShapeDtypeStruct) -> tuple[_Program, list[Any], list[Any]]:
        """The program in the present precision, the function's leaves, and enclosing values."""
        own = self._structure
        if own.altered:
            raise ValueError(
                "The model in this process is not the one that the Problem was built from: a "
                "global or an attribute has changed since, or is set only in the first process. "
                "Bind such values with jax.tree_util.Partial, and build the Problem again."
            )
        program, count = own.program, own.tree.num_leaves
        leaves, enclosing = self._leaves[:count], self._leaves[count:]
        types = _signature([leaves, point, *[_key_type()] * own.keyed])
        if program is None or program.signature != types:
            among_reals = program is not None and program.signature[1 + count][1] != jnp.int32
            lattice = own.lattice and (among_reals or point.dtype == jnp.int32)
            program = _program(self.__wrapped__, point, own.keyed, lattice)
            enclosing = program.enclosing
        return program, leaves, enclosing

    def _called_directly(self, *arguments: Any, **named: Any) -> Any:
        """The function's own result, except that the products of a lattice point do not wrap."""
        own, function = self._structure, self.__wrapped__
        if not own.lattice or named or len(arguments) != 1 + own.keyed:
            return function(*arguments, **named)
        (x, *key), program = arguments, own.program
        if isinstance(x, np.ndarray) and x.dtype == np.int32:
            x = x.astype(np.int64)  # which is all that a function written in NumPy needs
        if program is None or not program.widened or program.closed.effects:
            return function(x, *key)
        if isinstance(x, jax.core.Tracer):
            return wide_integers.call(function, x, *key)
        plain = function(x, *key)
        point = function.coordinates(x) if hasattr(type(function), "coordinates") else x
        shape, dtype = program.signature[1 + own.tree.num_leaves]
        if is_traced(point) or np.shape(point) != shape:
            return plain
        if dtype == np.int32 and (np.asarray(point) % 1).any():  # a point between the integers
            return plain
        true = _compiled_call(self, np.asarray(point, dtype), *key)
        return true if is_traced(true) or not _close(plain, true) else plain

    @property
    def _closed_jaxpr(self) -> Any:
        """`None` if the function could not be traced."""
        return self._structure.program and self._structure.program.closed

    def warn_of_lost_data(self, function: Any) -> None:
        """`function` has this snapshot's leaves, under the names that the user knows."""
        if (program := self._structure.program) is not None:
            warn_of_lost_data(function, program.closed, program.reach)

    def remembered(self, question: Any, answer: Any) -> Any:
        """`answer()`, which depends only on the program, the leaves' shapes and the question."""
        known, question = self._structure.answers, (question, tuple(map(np.shape, self._leaves)))
        if question not in known:
            known[question] = answer()
        return known[question]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so the other side traces the function, and compares."""
        own, program = self._structure, self._structure.program
        if program is None:
            return _untraced, (self.__wrapped__, own.keyed, own.lattice)
        shape, dtype = program.signature[1 + own.tree.num_leaves]
        float64 = program.signature[0] == np.float64
        taken = (shape, dtype, float64, _platform(), program.text)
        return _retraced, (self.__wrapped__, own.keyed, own.lattice, *taken)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Snapshot":
        return Snapshot(self._structure, copy.deepcopy(self._leaves, memo))


_compiled_call = jax.jit(Snapshot.__call__)


def _close(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.allclose(a, b, equal_nan=True) for a, b in pairs)


def _platform() -> str:
    """What a program depends on, besides the model."""
    names = ("jax_default_matmul_precision", "jax_threefry_partitionable")
    settings = [jax.config.values.get(name) for name in names]
    return f"{jax.__version__} {jax.default_backend()} {_key_type().dtype} {settings}"


def _untraced(function: Any, keyed: bool, lattice: bool) -> Snapshot:
    leaves, tree = jax.tree.flatten(function)
    return Snapshot(_Structure(tree, None, keyed, lattice), leaves)


def _retraced(function: Any, keyed: bool, lattice: bool, *taken: Any) -> Snapshot:
    shape, dtype, float64, platform, text = taken
    with enable_x64(float64):
        point = jax.ShapeDtypeStruct(shape, dtype)
        snapshot = Snapshot.of(function, point, keyed=keyed, lattice=lattice)
    own = snapshot._structure
    if own.program is not None and platform == _platform() and own.program.text != text:
        own.altered, own.identity = True, object()
    return snapshot


jax.tree_util.register_pytree_node(
    Snapshot, lambda snapshot: (snapshot._leaves, snapshot._structure), Snapshot
)
