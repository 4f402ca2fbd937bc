"""Programs that run only a few times, so that compiling them is most of the wait."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import equinox as eqx
import jax

from jaxwage.programs.host import in_float64, to_numpy
from jaxwage.reports.progress import progress_bar

_QUICK = {"xla_cpu_use_fusion_emitters": False}
_QUICKEST = {**_QUICK, "xla_backend_optimization_level": 0}


def run(function: Callable[..., Any], *args: Any, light: bool = False, **kwargs: Any) -> Any:
    """Call an array function and return NumPy. `light` work is not worth optimising at all."""
    found = launch(function, *args, light=light, **kwargs)
    return collect(found, function.__name__.strip("_").replace("_", " "))


def launch(function: Callable[..., Any], *args: Any, light: bool = False, **kwargs: Any) -> Any:
    """Start `run`'s work without waiting, so that the next program compiles meanwhile."""
    arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return _program(light)(arrays, function, structure, tuple(leaves))


def collect(found: Any, description: str) -> Any:
    """Wait for launched work, and return NumPy."""
    _wait(jax.tree.leaves(found)[0], description)
    return to_numpy(found)


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], most: int) -> Iterator[Any]:
    """Each item's result as NumPy, in order, computed on at most `most` of a CPU's cores.

    The first item runs alone, so that the program is compiled once.
    """

    @in_float64
    def compute(item: Any) -> Any:
        return to_numpy(function(item))

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(most, cores or 1) if jax.default_backend() == "cpu" else 1
    alone = len(items) if threads == 1 else 1
    yield from map(compute, items[:alone])
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(compute, items[alone:])
    finally:
        pool.shutdown(cancel_futures=True)


def _call(arrays: Any, function: Callable[..., Any], structure: Any, leaves: tuple) -> Any:
    args, kwargs = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))
    return function(*args, **kwargs)


@cache
def _program(light: bool) -> Callable[..., Any]:
    wanted = (_QUICKEST if light else _QUICK) if jax.default_backend() == "cpu" else {}
    options: Any = {name: value for name, value in wanted.items() if _known(name, value)}
    return jax.jit(_call, static_argnums=(1, 2, 3), compiler_options=options or None)


@cache
def _known(option: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def _wait(array: Any, description: str) -> None:
    """Show the time passing. How many steps a search will take is not known beforehand."""
    start = time.monotonic()
    while not array.is_ready() and time.monotonic() < start + 0.2:
        time.sleep(0.001)
    if not array.is_ready():
        with progress_bar(1, description) as bar:
            bar.bar_format, bar.mininterval = "{desc}: {elapsed}", 1.0
            while not array.is_ready():
                time.sleep(0.02)
                bar.update(0)
