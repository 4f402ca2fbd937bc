"""The serial steps of each job under the GPU's profile, and the loops that take them."""

import jax

from benchmarks.gpu.job import Job, command_line, list_jobs
from benchmarks.gpu.steps import Steps, count_steps
from jaxwage import device_profile


def steps_of(job: Job) -> Steps:
    with jax.enable_x64(True), device_profile("gpu", lanes=job.lanes):
        return count_steps(*job.make())


if __name__ == "__main__":
    given = command_line(__doc__).parse_args()
    for job in list_jobs(given.families, given.only):
        if job.most_steps is not None:
            print(f"{job.label}, at most {job.most_steps:,}: {steps_of(job)}", flush=True)
