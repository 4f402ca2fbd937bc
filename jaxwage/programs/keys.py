"""The key of a stored program: all that its machine code depends on.

jaxwage's own functions are known by their names and its source, so their key needs no tracing. A
name says nothing of what a user's function does, so any other program is known by its lowered text.
"""

import dataclasses
import enum
import hashlib
import os
import platform
import re
import sys
from functools import cache
from importlib import metadata
from typing import Any

import jax
import numpy as np

from jaxwage.numerics import profile
from jaxwage.programs.sources import source_digest

_BUILD = 16
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
# JAX's other settings may all change a program.
_COSMETIC = re.compile("log_|logging|cache|traceback|dump|pprint|captured_constants")
_PROCESSOR = re.compile("^(?:model name|flags|Features|CPU part|cpu|isa)\\s*:.*", re.MULTILINE)


class _UnnamedError(Exception):
    """A value that its description would not pin down."""


def named_key(call: Any, options: dict[str, Any]) -> str | None:
    """The key of a function and its arguments; None unless all are plain values or jaxwage's."""
    try:
        text = _describe(call)
    except _UnnamedError:
        return None
    source = source_digest()
    return source and _digest(f"{source} {_machine()}")[:_BUILD] + _key(f"{source} {text}", options)


def same_build(key: str, other: str) -> bool:
    """Whether two named keys are of one source, one set of libraries and one processor."""
    return key[:_BUILD] == other[:_BUILD]


def lowered_key(lowered: jax.stages.Lowered, options: dict[str, Any]) -> str | None:
    """The key of a lowered program; None if it calls back into this process."""
    text = lowered.as_text()
    signature = jax.tree.leaves((lowered.args_info, lowered.out_info))
    return None if "callback" in text else _key(f"{signature} {text}", options)


def settings() -> tuple[Any, ...]:
    """What a running process can change: JAX's settings in this thread, and the device profile."""
    values = jax.config.values
    chosen = [(name, values[name]) for name in _setting_names(len(values))]
    return *chosen, os.environ.get("XLA_FLAGS"), profile.current()


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def array_type(array: Any) -> tuple[Any, ...]:
    """All that a program knows of an array."""
    return array.shape, array.dtype, getattr(array, "weak_type", False)


def _key(program: str, options: dict[str, Any]) -> str:
    return _digest(f"{program} {options} {settings()} {_machine()}")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:40]


@cache
def _setting_names(_count: int) -> list[str]:
    """Importing more of JAX can add settings."""
    return sorted(name for name in jax.config.values if not _COSMETIC.search(name))


@cache
def _machine() -> str:
    """XLA uses the processor's instructions, and cuts its loops into one part for each core."""
    versions = [metadata.version(name) for name in _LIBRARIES]
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    return f"{sys.version} {platform.libc_ver()} {versions} {_processor()} {cores()} {devices}"


def _processor() -> str:
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            found = _PROCESSOR.findall(file.read(16_384).split("\n\n")[0])
    except OSError:
        found = []
    # Without a description, the host's name keeps apart the machines that share a home.
    return f"{platform.machine()} {found or platform.node()}"


def _describe(value: Any) -> str:
    kind = type(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct):
        return f"array{array_type(value)}"
    if value is None or kind in (bool, int, float, str, range):
        return repr(value)
    if kind in (tuple, list):
        return f"{kind.__name__}({', '.join(map(_describe, value))})"
    if kind is dict:
        return f"dict({_describe(sorted(value.items()))})"
    if isinstance(value, enum.Enum):
        return f"{_name(kind)}.{value.name}"
    if isinstance(value, tuple):
        return f"{_name(kind)}({_describe(tuple(value))})"
    if hasattr(value, "__qualname__"):
        return _name(value)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return f"{_name(kind)}({_describe(fields)})"
    raise _UnnamedError


def _name(value: Any) -> str:
    """Of a function or class that can be imported from jaxwage under that name."""
    module = str(getattr(value, "__module__", ""))
    found: Any = sys.modules.get(module) if module.startswith("jaxwage.") else None
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    if found is not value:
        raise _UnnamedError
    return f"{module}.{value.__qualname__}"
