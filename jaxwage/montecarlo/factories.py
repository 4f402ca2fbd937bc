"""Listing ready-made studies, and building one from options given as text."""

import ast
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from jaxwage.errors import InputError, JaxwageError, suggest
from jaxwage.montecarlo._options import captured_options, changed_options
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo.manifest import Manifest

Factory = Callable[..., Study]


def list_studies(catalogue: Mapping[str, Factory]) -> str:
    width = max(map(len, catalogue), default=0)
    lines = []
    for name, factory in catalogue.items():
        first_line = (inspect.getdoc(factory) or "").partition("\n")[0]
        lines.append(f"{name:{width}}  {first_line}")
        if options := inspect.signature(factory).parameters:
            lines.append(f"{'':{width}}  options for --set: {', '.join(options)}")
    return "\n".join([*lines, "", "Run one with: jaxwage study NAME"])


def read_settings(factory: Factory, settings: Sequence[str]) -> dict[str, Any]:
    """Each OPTION=VALUE as an argument; a list may be written as 50,500."""
    known = inspect.signature(factory).parameters
    options = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        name = name.replace("-", "_")
        if not equals or name not in known:
            raise InputError(f"--set {setting} must be OPTION=VALUE. {suggest(name, known)}")
        value = literal(text)
        if isinstance(known[name].default, tuple | list) and not isinstance(value, tuple | list):
            value = [literal(part.strip()) for part in text.strip("[]").split(",")]
        options[name] = value
    return options


def literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def build(name: str, factory: Factory, options: Mapping[str, Any]) -> Study:
    return dataclasses.replace(factory(**options), name=name)


@contextmanager
def blaming(name: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put a stray error down to the user's options, if there are any."""
    try:
        yield
    except (TypeError, ValueError, LookupError) as error:
        if not options or isinstance(error, JaxwageError):
            raise
        raise InputError(f"{name} cannot use the options {options}: {error}.") from error


def rebuild(manifest: Manifest, factory: Factory) -> Study:
    """A stored sweep's study, as far as its table and figure need it."""
    known = inspect.signature(factory).parameters
    stored = manifest.options | manifest.summary_options
    study = build(str(manifest.name), factory, {k: v for k, v in stored.items() if k in known})
    now = captured_options(study.plot, study.summarize)
    if changed := changed_options(manifest.summary_options, now):
        raise InputError(f"The stored sweep is summarised in another way: {changed}.")
    return dataclasses.replace(study, replicate=lambda key, **_: {}, block=manifest.block)
