"""What the benchmarks share: one core, warm medians, peak memory, and one table format.

A benchmark file defines cases with `@case` and ends with `main()`. Each case runs in a fresh
process, pinned before any library starts its threads, so its compile time and memory are its own.

    @case(cores=(1, 2))
    def gini() -> None:
        ours, theirs = measure(run_jaxwage), measure(run_numpy)
        agree(ours.value, theirs.value, rtol=1e-9)
        compare("Gini of a million wages", ours, "NumPy", theirs, target=3)

Run one as `python -m benchmarks.inequality [CASE ...]`, or all as `python -m benchmarks`.
"""

import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

_CASES: dict[str, tuple[Callable[[], None], Sequence[int]]] = {}
_CHILD = "JAXWAGE_BENCHMARK_CORES"
# On a busy machine, JAXWAGE_BENCHMARK_CLOCK=cpu gives rough one-core figures.
_clock = time.process_time if os.getenv("JAXWAGE_BENCHMARK_CLOCK") == "cpu" else time.perf_counter


@dataclass(frozen=True)
class Timing:
    """A function's result, its median warm time, and the time of its first call."""

    value: Any
    seconds: float
    first: float

    def per(self, count: int) -> "Timing":
        """The warm time for one of `count` items."""
        return Timing(self.value, self.seconds / count, self.first)


def case(*, cores: Sequence[int] = (1,)) -> Callable[[Callable[[], None]], Callable[[], None]]:
    """Register a case, to run once for each number of cores."""

    def register(function: Callable[[], None]) -> Callable[[], None]:
        _CASES[function.__name__] = (function, cores)
        return function

    return register


def cores() -> int:
    """The number of cores of the running case. Peers need run only when it is 1."""
    return int(os.environ[_CHILD])


def measure(function: Callable[[], Any], *, repeats: int = 5) -> Timing:
    """Time a first call and `repeats` warm ones. With none, the first counts: for slow peers."""
    times, value = [], None
    for _ in range(repeats + 1):
        start = _clock()
        value = jax.block_until_ready(function())
        times.append(_clock() - start)
    return Timing(value, statistics.median(times[1:] or times), times[0])


def agree(ours: Any, theirs: Any, *, rtol: float = 0, atol: float = 0) -> None:
    """End the case unless both sides gave the same answer."""
    np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=rtol, atol=atol)


def peak_gigabytes() -> float:
    """The most memory that this process has held. Read it before running a peer."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def duration(seconds: float) -> str:
    """A time in its natural unit."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def report(label: str, figure: str | Timing) -> None:
    """Print a figure that has no peer."""
    if isinstance(figure, Timing):
        figure = f"{duration(figure.seconds)} (first call {duration(figure.first)})"
    print(f"  {label}: {figure}", flush=True)


def compare(
    label: str, ours: Timing, peer: str, theirs: Timing, *, target: float | None = None
) -> None:
    """Print both times and their ratio."""
    ratio = theirs.seconds / ours.seconds
    verdict = "" if target is None else f" (target {target:g}: {_met(ratio >= target)})"
    times = f"jaxwage {duration(ours.seconds)} (first call {duration(ours.first)})"
    report(label, f"{times}, {peer} {duration(theirs.seconds)}, ratio {ratio:.1f}{verdict}")


def _met(success: bool) -> str:
    return "met" if success else "MISSED"


def main() -> None:
    """Run the cases named on the command line, or all."""
    names = sys.argv[1:] or list(_CASES)
    if unknown := set(names) - set(_CASES):
        sys.exit(f"No case {sorted(unknown)}. Choose from: {', '.join(_CASES)}.")
    if _CHILD in os.environ:
        jax.config.update("jax_enable_x64", True)
        _CASES[names[0]][0]()
        return
    failures = [_spawn(name, count) for name in names for count in _CASES[name][1]]
    sys.exit(int(any(failures)))


def _spawn(name: str, count: int) -> int:
    module = sys.modules["__main__"].__spec__.name  # pyright: ignore[reportOptionalMemberAccess]
    print(f"{module} {name}, {count} core{'s' * (count > 1)}, jax {jax.__version__}", flush=True)
    threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
    environment = os.environ | dict.fromkeys((_CHILD, *threads), str(count))
    environment["JAXWAGE_CACHE"] = "off"  # A first call's time is to include compiling.
    command = [sys.executable, "-m", module, name]
    if not hasattr(os, "sched_setaffinity"):
        print("  This system cannot pin a process, so all cores are in use.")
        return subprocess.call(command, env=environment)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        return subprocess.call(command, env=environment)
    finally:
        os.sched_setaffinity(0, allowed)
