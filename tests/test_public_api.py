"""Nothing public may go away. `python -m tests.test_public_api` records what has been added."""

import inspect
from pathlib import Path

import jaxsimopt as jso
from jaxsimopt.cli import main

RECORD = Path(__file__).with_name("public_api.txt")


def public_objects(module=jso, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value, f"{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def arguments(name, function):
    """A line for each argument, with its position if it can be passed by one."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's constructor
        return
    for position, parameter in enumerate(p for p in parameters if p.name != "self"):
        if parameter.name.startswith("_"):
            continue
        place = f" at {position}" if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({parameter.name}){place}"


def members(name, kind):
    """What a class has, less what it inherits from another public class."""
    public = [value for _, value in public_objects() if value is not kind]
    inherited = {member for base in kind.__mro__ if base in public for member in dir(base)}
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxsimopt")]
    names = {m for base in ours for m in (*vars(base), *inspect.get_annotations(base))} - inherited
    for member in sorted(m for m in names if not m.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isroutine(value := getattr(kind, member, None)) and callable(value):
            yield from arguments(f"{name}.{member}", value)


def surface():
    for name, value in public_objects():
        yield name
        if value is not jso.Status:
            yield from arguments(name, value)
        if inspect.isclass(value):
            yield from members(name, value)
    yield from (f"Status.{status.name} = {status.value}" for status in jso.Status)
    for name, command in {"": main, **main.commands}.items():
        for parameter in command.params:
            yield from (f"$ jaxsimopt {name} {flag}" for flag in parameter.opts)


def test_nothing_public_has_gone():
    assert set(RECORD.read_text().splitlines()) - set(surface()) == set()


def test_everything_public_is_recorded():
    assert set(surface()) - set(RECORD.read_text().splitlines()) == set()


def test_every_public_name_has_an_example():
    assert [name for name, value in public_objects() if ">>>" not in (value.__doc__ or "")] == []


if __name__ == "__main__":
    recorded = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("".join(f"{line}\n" for line in sorted({*recorded, *surface()})))
