"""The runner against a hand-written loop, on one core against two, and its memory."""

import dataclasses
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from benchmarks.harness import Timing, agree, case, duration, main, measure, peak_gigabytes, report
from jaxwage import montecarlo
from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo.keys import cell_roots, numbered_key


def normal_mean(key: PRNGKeyArray) -> dict[str, Array]:
    """So cheap that any cost of the runner shows."""
    x = jax.random.normal(key, (20,))
    return {"estimate": x.mean(), "std_error": x.std(ddof=1) / np.sqrt(20)}


def theil(key: PRNGKeyArray) -> dict[str, Array]:
    wages = jnp.exp(0.5 * jax.random.normal(key, (500,)))
    share = wages / wages.mean()
    terms = share * jnp.log(share)
    influence = terms - share * (terms.mean() + 1)
    return {"estimate": terms.mean(), "std_error": influence.std() / np.sqrt(500)}


def block_bootstrap(key: PRNGKeyArray, shared_key: PRNGKeyArray) -> dict[str, Array]:
    wages = jnp.exp(0.5 * jax.random.normal(key, (200,)))
    drawn = jax.random.randint(shared_key, (399, 200), 0, 200)
    counts = jnp.zeros((399, 200)).at[jnp.arange(399)[:, None], drawn].add(1.0)
    mean, cross = (counts @ jnp.stack([wages, wages * jnp.log(wages)], axis=1) / 200).T
    indices = cross / mean - jnp.log(mean)
    return {"estimate": indices.mean(), "std_error": indices.std()}


STUDIES = {
    "mean of 20": montecarlo.Study(normal_mean, replications=3 * 2**20),
    "Theil of 500": montecarlo.Study(theil, replications=3 * 2**15),
    "bootstrap in blocks": montecarlo.Study(block_bootstrap, block=200, replications=40_000),
}


def by_hand(study: montecarlo.Study, width: int) -> Callable[[], np.ndarray]:
    """A plain loop over `jit(vmap(...))` with the runner's keys, dispatched without waiting."""
    own, shared = cell_roots(0, Cell({}))

    @jax.jit
    def batch(number: int) -> Any:
        keys = jax.vmap(numbered_key, (None, 0))(own, number * width + jnp.arange(width))
        if study.block:
            return jax.vmap(study.replicate, (0, None))(keys, numbered_key(shared, number))
        return jax.vmap(study.replicate)(keys)

    def loop() -> np.ndarray:
        parts = [batch(number) for number in range((study.replications or 0) // width)]
        return {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}["estimate"]

    return loop


def best_width(study: montecarlo.Study) -> int:
    trial = dataclasses.replace(study, replications=(study.replications or 0) // 6)
    widths = (64, 256, 1024, 4096, 16384)
    return min(widths, key=lambda width: measure(by_hand(trial, width), repeats=2).seconds)


def verdict(success: bool) -> str:
    return "met" if success else "MISSED"


def in_turns(functions: Sequence[Callable[[], Any]], rounds: int) -> list[Timing]:
    """Warm medians from alternating calls, so that a drift of the machine falls on all alike."""
    firsts = [measure(function, repeats=0) for function in functions]
    times = [
        [measure(function, repeats=0).seconds for function in functions] for _ in range(rounds)
    ]
    medians = np.median(times, axis=0)
    return [Timing(t.value, warm, t.first) for t, warm in zip(firsts, medians, strict=True)]


def compare_runner(label: str, study: montecarlo.Study, folder: str) -> None:
    def stored() -> montecarlo.Sweep:
        return montecarlo.run(study, out=tempfile.mkdtemp(dir=folder), progress=False)

    width = study.block or best_width(study)
    in_memory = partial(montecarlo.run, study, progress=False)
    theirs, *timings = in_turns([by_hand(study, width), in_memory, stored], rounds=5)
    report(f"{label}, {study.replications:,} times, by hand in batches of {width}", theirs)
    for place, ours in zip(("in memory", "stored"), timings, strict=True):
        agree(ours.value.to_frame()["estimate"], theirs.value, rtol=1e-10, atol=1e-14)
        extra = ours.seconds / theirs.seconds - 1
        target = f" (under 10%: {verdict(extra < 0.1)})" if place == "in memory" else ""
        times = f"{duration(ours.seconds)} (first call {duration(ours.first)})"
        report(f"  runner, {place}", f"{times}, overhead {extra:+.0%}{target}")


@case()
def overhead() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for label, study in STUDIES.items():
            compare_runner(label, study, folder)


def time_studies() -> dict[str, Timing]:
    timings = {}
    for label, study in STUDIES.items():
        timing = measure(lambda study=study: montecarlo.run(study, progress=False), repeats=3)
        timings[label] = Timing(timing.value.describe()["mean"], timing.seconds, timing.first)
    return timings


@case(cores=(2,))
def two_cores() -> None:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    if len(allowed) < 2:
        report("skipped", "this needs two cores and a system that can pin a process")
        return
    os.sched_setaffinity(0, [min(allowed)])  # A fresh process inherits it, and so do its threads.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        single = pool.submit(time_studies).result()
    os.sched_setaffinity(0, allowed)
    for label, both in time_studies().items():
        agree(both.value, single[label].value, rtol=1e-10)
        ratio = single[label].seconds / both.seconds
        times = f"one core {duration(single[label].seconds)}, two {duration(both.seconds)}"
        report(label, f"{times}, ratio {ratio:.2f} (target 1.6: {verdict(ratio >= 1.6)})")


@case(cores=(2,))
def memory() -> None:
    peaks = []
    for replications in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            montecarlo.run(STUDIES["mean of 20"], replications, out=folder, progress=False)
            table = montecarlo.load(folder).performance(truth=0).set_index("measure")
        agree(table.loc["empirical_se", "estimate"], 20**-0.5, rtol=5e-3)
        agree(table["replications"], replications)
        peaks.append(peak_gigabytes())
        report(f"{replications:,} run, stored, loaded and summarised", f"peak {peaks[-1]:.3f} GB")
    growth = peaks[1] / peaks[0] - 1
    report("growth of the peak", f"{growth:+.0%} (under 10%: {verdict(growth < 0.1)})")


if __name__ == "__main__":
    main()
