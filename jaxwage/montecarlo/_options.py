"""The plain values that a function has captured, for the manifest and for messages."""

import functools
import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

_LONGEST = 2000


def captured_options(*functions: Callable[..., Any] | None) -> dict[str, Any]:
    """Numbers, strings and short lists among the closures, defaults and partial arguments."""
    options = {}
    for function in functions:
        for name, value in _captured(function).items():
            with suppress(TypeError, ValueError, AttributeError, NotImplementedError):
                if len(text := json.dumps(value, allow_nan=False, default=_listed)) <= _LONGEST:
                    options[name] = json.loads(text)
    return options


def changed_options(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Name the options that both have with different values; empty if there are none."""
    return " and ".join(
        f"its {name} is {value!r}, not {new[name]!r}"
        for name, value in old.items()
        # What was empty may be a log that the study fills.
        if value not in ([], {}) and _rounded(new.get(name, value)) != _rounded(value)
    )


def _rounded(value: Any) -> Any:
    """The last digits of a computed option vary by machine."""
    return json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.10g}"))


def _listed(value: Any) -> Any:
    if not hasattr(value, "tolist") or getattr(value, "size", _LONGEST) >= _LONGEST:
        raise TypeError
    return value.tolist()


def _captured(function: Any) -> dict[str, Any]:
    if isinstance(function, functools.partial):
        return _captured(function.func) | function.keywords
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return {}
    parameters = inspect.signature(function).parameters.values()
    values = {p.name: p.default for p in parameters if p.default is not p.empty}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # Not assigned yet.
            values[name] = cell.cell_contents
    return values
