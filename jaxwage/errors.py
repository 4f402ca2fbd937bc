"""Exceptions and warnings, and the checks of single options that raise them."""

from collections.abc import Callable, Collection, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any


class JaxwageError(Exception):
    """The root of every error that jaxwage raises."""


class InputError(JaxwageError, ValueError):
    """An argument, a shape or a value in the data cannot be used."""


class PrecisionError(JaxwageError, TypeError):
    """An iterative solver was called without float64."""


class EstimationError(JaxwageError, RuntimeError):
    """The input was valid, but the estimator found no answer."""


class StorageError(JaxwageError, OSError):
    """A sweep's folder cannot be written or read."""


class JaxwageWarning(UserWarning):
    """A result was returned, with a caveat that its report repeats."""


def raise_faults(faults: Sequence[str]) -> None:
    """Raise one `InputError` that lists all the faults, if there are any."""
    if len(faults) == 1:
        raise InputError(faults[0])
    if faults:
        raise InputError(f"{len(faults)} problems:\n" + "\n".join(f"- {f}" for f in faults))


def suggest(value: object, known: Collection[object], *, most: int = 12) -> str:
    """A sentence that offers the closest known value, or else lists the known ones."""
    by_text = {str(item): item for item in known}
    if close := get_close_matches(str(value), by_text, n=1, cutoff=0.75):
        return f"Did you mean {by_text[close[0]]!r}?"
    listed = ", ".join(list(by_text)[:most]) + (", ..." if len(by_text) > most else "")
    return f"Choose from: {listed}."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument}={value!r} is not an option. {suggest(value, choices)}")


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level={level!r} must lie between 0 and 1, as in level=0.95.")


def check_count(argument: str, value: object, *, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < least:  # pyright: ignore[reportOperatorIssue]
        raise InputError(f"{argument}={value!r} must be a whole number of at least {least}.")


def is_real(value: object) -> bool:
    """Whether a value is a Python or NumPy number, other than true or false."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_number(argument: str, value: Any, holds: Callable[[float], Any], wanted: str) -> None:
    """Refuse anything but a number for which `holds` is true; `wanted` says so in words."""
    if not isinstance(value, Real) or not holds(float(value)):
        raise InputError(f"{argument}={value!r} must be {wanted}.")


def check_flag(argument: str, value: Any, hint: str = "") -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{argument}={value!r} must be True or False. {hint}".rstrip())


def check_limit(what: str, size: int, limit: int, remedy: str = "Ask for fewer.") -> None:
    """Refuse a problem too large to finish, before anything is allocated for it."""
    if size > limit:
        raise InputError(f"{size:,} {what} are more than the limit of {limit:,}. {remedy}")
