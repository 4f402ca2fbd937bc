"""Tracing a user's function: afresh, and seeing the errors that it catches itself."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import jax

_LIBRARIES = {"jax", "jaxlib", "jaxwage", "equinox", "optax", "jaxtyping", "numpy", "scipy"}
_LIBRARIES |= sys.stdlib_module_names

# JAX remembers the trace of a `scan` body or a jitted helper, though a global that it reads has
# changed since. It keeps apart what was traced under different values of this, as in
# `with traced_as(object())`.
traced_as = jax.make_user_context(None)


def is_ready_made(function: Callable[..., Any]) -> bool:
    return str(getattr(function, "__module__", "")).startswith("jaxwage.")


@contextmanager
def tracer_errors() -> Iterator[list[BaseException]]:
    """Collect the errors about traced values that reach the user's code in this thread.

    If the trace succeeds all the same, a `try` has hidden them, and the program is its fallback.
    """
    errors: list[BaseException] = []

    def in_users_code(_: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _is_about_tracing(details[1]):
            errors.append(details[1])
        return in_users_code

    def on_call(frame: FrameType, *_: Any) -> Any:
        if str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
            return None
        frame.f_trace_lines = False
        return in_users_code

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        if sys.gettrace() is on_call:  # Otherwise a breakpoint has started a debugger.
            sys.settrace(before)


def _is_about_tracing(error: BaseException) -> bool:
    of_jax = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    return of_jax or (isinstance(error, Exception) and "Tracer" in str(error))
