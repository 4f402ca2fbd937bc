"""A digest of what a traced function computes.

Hashing the traced program, and not the source, sees every helper, global and closure value that
matters, and is blind to comments and names. The printed jaxpr will not do: it holds addresses
and leaves out constants.
"""

import hashlib
import re
import sys
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive
from jax.interpreters import partial_eval

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_COSMETIC = frozenset({"name", "inline", "debug_info", "ctx_mesh"})


class Fingerprint(NamedTuple):
    """`portable` forgives the last bits of constants, which vary by machine; `exact` does not."""

    portable: str
    exact: str
    opaque: bool  # It runs code that no digest sees, as a callback into Python does.


def fingerprint(jaxpr: Any, labels: object, batched: Any = None) -> Fingerprint:
    """`batched` is the function's trace under `vmap`, where that has rules of its own."""
    digest = _Digest({})
    digest.add(labels)
    digest.add(jaxpr)
    if batched is not None:
        digest.add(batched)
        digest.write("", uuid.uuid4().hex)  # A rule may do something else at another width.
    return digest.result()


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def open_jaxpr(jaxpr: Any) -> Any:
    """The equations of a jaxpr without its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def live_jaxpr(closed: Any) -> Any:
    """The program without what no output needs, which the compiler would drop."""
    wanted = [True] * len(closed.out_avals)
    live, _ = partial_eval.dce_jaxpr(closed.jaxpr, wanted, instantiate=True)
    return closed.replace(jaxpr=live)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a call, a loop or a branch."""
    groups = (v if isinstance(v, tuple | list) else [v] for v in equation.params.values())
    return [item for group in groups for item in group if is_jaxpr(item)]


def equations(closed: Any) -> Iterator[Any]:
    """Those of a program and of all its bodies."""
    return (equation for each in _all_jaxprs(closed) for equation in open_jaxpr(each).eqns)


def constants(closed: Any) -> list[Any]:
    """The arrays that a program and its bodies have captured."""
    return [array for each in _all_jaxprs(closed) for array in getattr(each, "consts", ())]


def _all_jaxprs(closed: Any) -> list[Any]:
    found, waiting = {}, [closed]
    while waiting:
        if id(each := waiting.pop()) not in found:
            found[id(each)] = each
            waiting += [inner for e in open_jaxpr(each).eqns for inner in inner_jaxprs(e)]
    return list(found.values())


_known_primitives: set[Primitive] = set()


def _hides_code(primitive: Primitive) -> bool:
    """A callback, native code, or a primitive that somebody has given rules of their own."""
    if primitive not in _known_primitives:
        for name, module in list(sys.modules.items()):
            if name.startswith(("jax.", "equinox.")):
                values = list(vars(module).values())
                _known_primitives.update(v for v in values if issubclass(type(v), Primitive))
    return primitive not in _known_primitives or bool(re.search("callback|ffi", primitive.name))


class _Digest:
    def __init__(self, seen: dict[int, Fingerprint]) -> None:
        self.seen = seen
        self.portable, self.exact = hashlib.sha256(), hashlib.sha256()
        self.opaque = False

    def result(self) -> Fingerprint:
        return Fingerprint(self.portable.hexdigest()[:32], self.exact.hexdigest(), self.opaque)

    def write(self, portable: str | bytes, exact: str | bytes | None = None) -> None:
        for digest, part in ((self.portable, portable), (self.exact, exact or portable)):
            digest.update(part.encode() if isinstance(part, str) else part)
            digest.update(b";")

    def add(self, value: Any) -> None:
        if is_jaxpr(value):
            if id(value) not in self.seen:
                inner = _Digest(self.seen)
                inner.add_jaxpr(value)
                self.seen[id(value)] = inner.result()
            portable, exact, opaque = self.seen[id(value)]
            self.write(portable, exact)
            self.opaque |= opaque
        elif isinstance(value, tuple | list):
            self.write(f"[{len(value)}")
            for item in value:
                self.add(item)
        elif isinstance(value, Mapping):
            self.add(sorted(value.items(), key=lambda item: str(item[0])))
        elif isinstance(value, set | frozenset):
            self.add(sorted(value, key=str))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            self.add_array(value)
        elif callable(value) and not isinstance(value, type):
            self.write("function")  # Derivative rules and the like, which are already applied.
        else:
            self.write(_ADDRESS.sub("", repr(value)))

    def add_array(self, value: Any) -> None:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = rounded = np.asarray(value)
        if array.dtype == np.float64:
            mantissa, exponent = np.frexp(array)
            with np.errstate(over="ignore"):  # The largest float rounds up to infinity.
                rounded = np.ldexp(np.round(mantissa * 2.0**36), exponent - 36)
        self.write(f"{array.dtype}{array.shape}")
        self.write(rounded.tobytes(), array.tobytes())

    def add_jaxpr(self, closed: Any) -> None:
        self.add(list(getattr(closed, "consts", ())))
        jaxpr = open_jaxpr(closed)
        numbers: dict[Any, int] = {}

        def add_variables(variables: Any) -> None:
            for variable in variables:
                if isinstance(variable, Literal):
                    self.add_array(np.asarray(variable.val))
                else:
                    self.write(str(numbers.setdefault(variable, len(numbers))))
                self.write(str(variable.aval))

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            hides = _hides_code(equation.primitive)
            self.opaque |= hides
            self.write(name, uuid.uuid4().hex if hides else name)  # Never reuse its program.
            self.add({k: v for k, v in equation.params.items() if k not in _COSMETIC})
            add_variables([*equation.invars, *equation.outvars])
        add_variables(jaxpr.outvars)
