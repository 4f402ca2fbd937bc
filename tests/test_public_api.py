"""Public names and signatures are kept for good, so a change must be made in public_api.txt too.

`python -m tests.test_public_api` rewrites that file. A line may be added, or gain an optional
argument; none may be lost.
"""

import dataclasses
import inspect
import typing
from functools import cached_property
from pathlib import Path

import typer

import jaxwage
from jaxwage import cli
from jaxwage.numerics.status import Result
from jaxwage.reports._report import Report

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
            made_for_you = issubclass(value, Exception | Result | Report)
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


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
