"""Public names and signatures are kept for good, so a change must be made in public_api.txt too.

`python -m tests.test_public_api` rewrites that file. A line may be added, or gain an optional
argument; test_released_api.py checks that none is lost.
"""

import dataclasses
import inspect
import typing
from functools import cached_property
from pathlib import Path

import typer

import jaxwage
from jaxwage import Report, Result, Status, cli

PINNED = Path(__file__).with_name("public_api.txt")


def _signature(function):
    signature = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty, default=_shown(p.default))
        for p in signature.parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def _shown(default):
    plain = isinstance(default, type | str | int | float | tuple | None)
    return default if plain else f"<{type(default).__name__}>"


def _members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    yield from (f"{name}.{field.name}" for field in fields if not field.name.startswith("_"))
    yield from (f"{name}.{field}" for field in getattr(kind, "_fields", ()))
    yield from (f"{name}.{code}" for code in getattr(kind, "__members__", ()))
    for member, value in inspect.getmembers_static(kind):
        if member.startswith("_"):
            continue
        if isinstance(value, property | cached_property):
            yield f"{name}.{member}"
        elif getattr(value, "__module__", "").startswith("jaxwage") and callable(value):
            yield f"{name}.{member}{_signature(getattr(kind, member))}"


def _lines(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from _lines(value)
        elif inspect.isclass(value):
            # Results are made by the library, so the order of their fields is not a promise.
            made_for_you = issubclass(value, Exception | Result | Report | Status | tuple)
            yield path + ("" if made_for_you else _signature(value))
            yield from _members(path, value)
        elif callable(value):
            yield path + _signature(value)
            if module is jaxwage:
                yield from _report(path, value)
        else:
            yield path


def _report(path, function):
    kind = typing.get_type_hints(function).get("return")
    for option in typing.get_args(kind) or [kind]:
        if getattr(option, "__module__", "").startswith("jaxwage"):
            yield from _members(f"{path}()", option)


def _commands():
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield f"jaxwage {name} " + " ".join(flag for p in command.params for flag in p.opts)


def public_api():
    return sorted({*_lines(jaxwage), *_commands()})


def test_the_public_interface_is_as_pinned():
    assert public_api() == PINNED.read_text(encoding="utf-8").splitlines()


def _exported(module):
    for value in (getattr(module, name) for name in module.__all__):
        yield from _exported(value) if inspect.ismodule(value) else [value]


def _returned(value):
    """The annotations of what a function returns, or a class's public fields and methods."""
    if not inspect.isclass(value):
        value = getattr(value, "fget", getattr(value, "func", value))
        return [getattr(inspect.unwrap(value), "__annotations__", {}).get("return")]
    fields = {k: v for base in value.__mro__ for k, v in inspect.get_annotations(base).items()}
    methods = [m for name, m in inspect.getmembers_static(value) if not name.startswith("_")]
    found = [kind for name, kind in fields.items() if not name.startswith("_")]
    return found + [kind for m in methods if not inspect.isclass(m) for kind in _returned(m)]


def _classes(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("jaxwage"):
        yield annotation
    for part in typing.get_args(annotation):
        yield from _classes(part)


def test_every_class_that_users_get_back_is_exported():
    exported = list(_exported(jaxwage))
    returned = {kind for value in exported for hint in _returned(value) for kind in _classes(hint)}
    assert jaxwage.WaldTest in returned
    assert {kind for kind in returned if not any(kind is value for value in exported)} == set()


def test_every_exception_is_exported():
    kinds = [jaxwage.JaxwageError, *jaxwage.JaxwageError.__subclasses__(), jaxwage.JaxwageWarning]
    assert all(getattr(jaxwage, kind.__name__) is kind for kind in kinds)


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
