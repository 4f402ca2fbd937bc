"""Compile every job for an H100, and print its steps, kernel launches and scratch memory.

    JAX_PLATFORMS=cpu python -m benchmarks.gpu.compile [FAMILY ...] [--only WORDS] [--no-count]

It fails if a job takes more steps than its bound, or more scratch than a 16 GB card's budget.
"""

import sys

import jax

from benchmarks.gpu import h100
from benchmarks.gpu.job import Job, command_line, list_jobs
from benchmarks.gpu.steps import count_steps, labelled
from jaxwage import device_profile
from jaxwage.numerics.profile import CARD_MEMORY
from jaxwage.programs.compiling import REPEATABLE


def report(job: Job, *, count: bool, repeatable: bool) -> bool:
    """Print a job's row, and say whether it keeps its bounds."""
    with (
        jax.enable_x64(True),
        device_profile("gpu", lanes=job.lanes),
        jax.default_matmul_precision("highest"),
    ):
        function, *arguments = job.make()
        steps = count_steps(function, *arguments) if count and job.most_steps else None
        compiled = h100.compile_for_h100(
            function if steps is None else labelled(function, *arguments),
            *arguments if steps is None else jax.tree.leaves(arguments),
            options=REPEATABLE if repeatable else None,
        )
    scratch = compiled.memory_analysis().temp_size_in_bytes
    kept = scratch <= CARD_MEMORY and (steps is None or steps.total <= job.most_steps)
    counts = ["", ""]
    if steps is not None:
        counts = [f"{steps.total:,}", f"{h100.count_launches(compiled, steps.passes):,}"]
    cells = [
        job.label,
        f"{job.most_steps:,}" if job.most_steps else "",
        *counts,
        f"{scratch / 1e9:.2f}",
    ]
    print(f"| {' | '.join(cells)} |{'' if kept else ' OVER'}", flush=True)
    jax.clear_caches()
    return kept


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--no-count", action="store_true", help="compile without running")
    parser.add_argument("--atomic", action="store_true", help="as with repeatable=False")
    given = parser.parse_args()
    if not h100.is_installed():
        sys.exit('The compiler is not installed: pip install ".[cuda]", which takes 5 GB.')
    print("| Job | Bound | Steps | Launches | Scratch, GB |\n|---|---|---|---|---|")
    kept = [
        report(job, count=not given.no_count, repeatable=not given.atomic)
        for job in list_jobs(given.families, given.only)
    ]
    sys.exit(int(not all(kept)))


if __name__ == "__main__":
    main()
