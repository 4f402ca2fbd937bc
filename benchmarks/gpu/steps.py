"""The serial steps of a program: how often the body of a `scan` or `while` runs.

On a GPU every step launches at least one kernel, and every step of a `while` also waits for the
host. The program is run on the CPU with a counter in each loop, so the count needs no CUDA. A
wholly unrolled `scan` is no loop. Loops that appear only in lowering, as in `betainc`, are missed.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import Literal

from jaxwage.montecarlo._fingerprint import inner_jaxprs, live_jaxpr, open_jaxpr
from jaxwage.programs.compiling import QUICK, compile_with

_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}


@dataclass
class Steps:
    """By the label of each loop or branch: its passes, and its place in the source."""

    passes: Counter[str] = field(default_factory=Counter)
    places: dict[str, str] = field(default_factory=dict)
    outputs: Sequence[Any] = ()

    @property
    def total(self) -> int:
        return sum(count for label, count in self.passes.items() if "branch" not in label)

    def __str__(self) -> str:
        by_place: Counter[str] = Counter()
        for label, count in self.passes.items():
            by_place[f"{label.split('_')[0]:6} {self.places[label]}"] += count
        lines = (f"{count:10,}  {place}" for place, count in by_place.most_common(12))
        return "\n".join([f"{self.total:,} steps", *lines])


def count_steps(function: Callable[..., Any], *arguments: Any) -> Steps:
    """Run a function of arrays under the current profile. Call this outside any `vmap`."""
    steps = Steps()
    counting = _Rewriter(steps, counting=True).of(function, *arguments)
    lowered = jax.jit(counting).lower(*(leaves := jax.tree.leaves(arguments)))
    steps.outputs = jax.block_until_ready(compile_with(lowered, QUICK)(*leaves))
    jax.effects_barrier()
    return steps


def labelled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """The function of the arguments' leaves, with each loop named as `count_steps` names it."""
    return _Rewriter(Steps(), counting=False).of(function, *arguments)


class _Rewriter:
    def __init__(self, steps: Steps, *, counting: bool) -> None:
        self.steps, self.counting, self.numbers = steps, counting, itertools.count()

    def of(self, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return partial(self.run, live_jaxpr(jax.make_jaxpr(function)(*arguments)), (), "")

    def run(self, closed: Any, labels: tuple[str, ...], caller: str, *inputs: Any) -> list[Any]:
        """Evaluate a jaxpr, and count one pass for each of the `labels`."""
        if labels and self.counting:
            jax.debug.callback(partial(self.steps.passes.update, labels))
        jaxpr = open_jaxpr(closed)
        given = [*getattr(closed, "consts", ()), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            found = self.apply(equation, caller, read(equation.invars))
            values.update(zip(equation.outvars, found, strict=True))
        return read(jaxpr.outvars)

    def apply(self, equation: Any, caller: str, inputs: list[Any]) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        inner = inner_jaxprs(equation)
        if not any(map(_has_loops, inner)) and primitive.name not in _BODIES:
            return _bind(primitive, inputs, params)
        place = _place(equation) or caller
        if primitive.name not in _BODIES:
            if len(inner) > 1:
                raise NotImplementedError(f"The loops within {primitive.name} cannot be counted.")
            return self.run(inner[0], (), place, *inputs)
        label = f"{primitive.name}_{next(self.numbers)}_"

        def rewrite(body: Any, *labels: str) -> Any:
            self.steps.places.update(dict.fromkeys(labels, place))
            return jax.make_jaxpr(partial(self.run, body, labels, place))(*body.in_avals)

        bodies = params[name := _BODIES[primitive.name]]
        if primitive.name == "cond":
            new = tuple(rewrite(body, f"{label}branch{n}") for n, body in enumerate(bodies))
        elif primitive.name == "scan" and not 0 < params["unroll"] < params["length"]:
            new = rewrite(bodies)
        else:
            new = rewrite(bodies, label)
        if primitive.name == "while":
            params = params | {"cond_jaxpr": rewrite(params["cond_jaxpr"])}
        with jax.named_scope(label):
            return _bind(primitive, inputs, params | {name: new})


def _place(equation: Any) -> str:
    frames = source_info_util.summarize(equation.source_info, num_frames=4).splitlines()[::-1]
    own = [frame.rpartition("jaxwage/")[2] for frame in frames if "jaxwage/" in frame]
    return " < ".join(frame.partition(" ")[0].rpartition(":")[0] for frame in own)


def _bind(primitive: Any, inputs: list[Any], params: dict[str, Any]) -> list[Any]:
    found = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return found if primitive.multiple_results else [found]


def _has_loops(closed: Any) -> bool:
    return any(
        equation.primitive.name in _BODIES or any(map(_has_loops, inner_jaxprs(equation)))
        for equation in open_jaxpr(closed).eqns
    )
