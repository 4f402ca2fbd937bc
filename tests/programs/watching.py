"""Counting what JAX traces and compiles."""

from collections import Counter
from contextlib import contextmanager

import jax

_open = []
_EVENTS = {"backend_compile_duration": "compiled", "jaxpr_to_mlir_module_duration": "lowered"}


def _listen(event, *_, **__):
    for counts in _open:
        counts.update(name for ending, name in _EVENTS.items() if event.endswith(ending))


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextmanager
def watched():
    """A Counter of the programs `lowered` and `compiled` meanwhile."""
    _open.append(Counter())
    try:
        yield _open[-1]
    finally:
        _open.pop()
