"""Running an array function from the host, as a program that is compiled once and stored.

Arrays among the arguments are traced, and all else is part of the program.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import equinox as eqx
import jax

from jaxwage.numerics import profile
from jaxwage.programs import keys, loaded
from jaxwage.programs.compiling import QUICK, QUICKEST, REPEATABLE, obtain
from jaxwage.programs.host import in_float64, to_numpy
from jaxwage.reports.progress import progress_bar

_OWN_ARGUMENTS = ("light", "heavy", "meanwhile")


def run(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call an array function as `launch` does, and return NumPy."""
    return collect(launch(function, *args, **kwargs), _title(function))


def launch(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Start a call without waiting. Beside the function's arguments it takes those of `prepare`."""
    if jax.config.values["jax_disable_jit"]:
        return function(*args, **{k: v for k, v in kwargs.items() if k not in _OWN_ARGUMENTS})
    return prepare(function, *args, **kwargs)()


def prepare(
    function: Callable[..., Any],
    *args: Any,
    light: bool = False,
    heavy: bool = False,
    meanwhile: Callable[[Any], Any] | None = None,
    **kwargs: Any,
) -> Callable[[], Any]:
    """Load or compile the program of a call, whose arrays may be given by their shapes.

    `light` work is not worth optimising at all, and `heavy` work is worth all that XLA can do. If
    the program is new to this process, another thread calls `meanwhile` with the shapes of its
    result, to prepare the programs that will read it.
    """
    device = profile.default_device()
    light = light or jax.config.values.get("jax_disable_most_optimizations", False)
    on_cpu = {} if heavy else QUICKEST if light else QUICK
    options = on_cpu if device.platform == "cpu" else REPEATABLE
    leaves, structure = jax.tree.flatten((args, kwargs))
    arrays = [leaf if _is_array(leaf) else None for leaf in leaves]

    def call(arrays: list[Any]) -> Any:
        given = [leaf if own is None else own for leaf, own in zip(leaves, arrays, strict=True)]
        positional, named = jax.tree.unflatten(structure, given)
        return function(*positional, **named)

    followers = [] if meanwhile is None or keys.cores() == 1 else [meanwhile]

    def start_followers(stage: Any) -> Any:
        if followers:
            threading.Thread(target=_as_here(_try), args=(followers.pop(), stage.out_info)).start()
        return stage

    def make() -> Any:
        call.__name__, key = function.__name__, keys.named_key((function, args, kwargs), options)
        return start_followers(obtain(_title(function), key, lower, device, options))

    def lower() -> jax.stages.Lowered:
        # JAX keeps its traces by the profile chosen, so all threads name theirs, and share them.
        with profile.using(profile.current()):
            return start_followers(jax.jit(call).lower(arrays))

    types = tuple(map(_leaf_type, leaves))
    program = loaded.held((function, structure, types, *options.items(), keys.settings()), make)
    return partial(program, arrays)


def _as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, which would not inherit float64, the device or its profile."""
    device, chosen = jax.config.values["jax_default_device"], profile.current()

    @in_float64
    def wrapped(*args: Any) -> Any:
        with jax.default_device(device), profile.using(chosen):
            return function(*args)

    return wrapped


def _try(function: Callable[[Any], Any], shapes: Any) -> None:
    with suppress(Exception):  # The call that needs the program meets the same fault, and says so.
        function(shapes)


def collect(found: Any, description: str) -> Any:
    """Wait for launched work, and return NumPy."""
    _wait(jax.tree.leaves(found)[0], description)
    return to_numpy(found)


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], most: int) -> Iterator[Any]:
    """Each item's result as NumPy, in order, computed on at most `most` of a CPU's cores.

    The first item runs alone, so that the program is compiled once.
    """

    @_as_here
    def compute(item: Any) -> Any:
        return to_numpy(function(item))

    threads = 1 if profile.is_wide() else min(most, keys.cores())
    alone = len(items) if threads == 1 else 1
    yield from map(compute, items[:alone])
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(compute, items[alone:])
    finally:
        pool.shutdown(cancel_futures=True)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _leaf_type(leaf: Any) -> Hashable:
    return keys.array_type(leaf) if _is_array(leaf) else (type(leaf), leaf)


def _title(function: Callable[..., Any]) -> str:
    """The function's family and name, as in "hazard: fit"."""
    family = [*str(function.__module__).split("."), ""][1].strip("_")
    return f"{family}: {function.__name__.strip('_').replace('_', ' ')}".removeprefix(": ")


def _wait(array: Any, description: str) -> None:
    """Show the time passing. How many steps a search will take is not known beforehand."""
    start = time.monotonic()
    while not array.is_ready() and time.monotonic() < start + 0.2:
        time.sleep(0.001)
    if not array.is_ready():
        with progress_bar(1, description) as bar:
            bar.bar_format, bar.mininterval = "{desc}: {elapsed}", 1.0
            while not array.is_ready():
                time.sleep(0.005)
                bar.update(0)
