"""For a machine with a GPU: each job's results and times there, beside the CPU's.

    python -m benchmarks.gpu.card [FAMILY ...] [--only WORDS]

Without a GPU, the GPU's kernels run on the CPU. That checks their results, and gives no GPU time.
"""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.job import Job, command_line, list_jobs
from benchmarks.harness import Timing, duration, measure
from jaxwage import device_profile
from jaxwage.montecarlo._placement import Placement, tracing_for
from jaxwage.numerics.profile import current


def largest_difference(found: Sequence[Any], expected: Sequence[Any]) -> float:
    """Over all outputs, each relative to its largest value; infinite if only one side has a NaN."""
    largest = 0.0
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        own, other = np.asarray(own, float), np.asarray(other, float)
        finite = np.isfinite(own) & np.isfinite(other)
        if not np.array_equal(own[~finite], other[~finite], equal_nan=True):
            return np.inf
        scale = np.abs(other[finite]).max(initial=0) or 1.0
        largest = max(largest, np.abs(own[finite] - other[finite]).max(initial=0) / scale)
    return largest


def timed(job: Job, device: Any, profile: str, repeats: int = 3) -> Timing:
    """The job as a sweep would compile it for this device, with its data already there."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]), device_profile("cpu"):
        function, *arguments = job.make()
    with (
        jax.enable_x64(True),
        jax.default_device(device),
        device_profile(profile, lanes=job.lanes),
        tracing_for(device, current()),
    ):
        arguments = jax.device_put(arguments, device)
        options = Placement(None, profile, current().memory).compiler_options(device)
        program = jax.jit(function, compiler_options=options)
        return measure(lambda: program(*arguments), repeats=repeats)


def main() -> None:
    given = command_line(__doc__).parse_args()
    host, card = jax.devices("cpu")[0], jax.devices()[0]
    wide = "The GPU's kernels on the CPU" if card == host else card.device_kind
    if card == host:
        print("JAX finds no GPU. No time below says anything about one.\n")
    print(f"| Job | Largest difference | CPU | {wide} | Ratio |\n|---|---|---|---|---|")
    differing = False
    for job in list_jobs(given.families, given.only):
        if job.most_steps is None and card == host:
            continue
        narrow, found = timed(job, host, "cpu"), timed(job, card, "gpu")
        difference = largest_difference(found.value, narrow.value)
        differing |= difference > job.tolerance
        cells = [job.label, f"{difference:.0e}{' DIFFERS' * int(difference > job.tolerance)}"]
        cells += [duration(narrow.seconds), duration(found.seconds)]
        print(f"| {' | '.join(cells)} | {narrow.seconds / found.seconds:.2f} |", flush=True)
        jax.clear_caches()
    sys.exit(int(differing))


if __name__ == "__main__":
    main()
