"""Where the steps of some jobs are: `python -m benchmarks.gpu.count FAMILY [WORDS OF A LABEL]`."""

import sys
from importlib import import_module

import jax

from benchmarks.gpu.job import Job
from benchmarks.gpu.steps import Steps, count_steps
from jaxwage import device_profile


def steps_of(job: Job, profile: str = "gpu") -> Steps:
    with jax.enable_x64(True), device_profile(profile, lanes=job.lanes):
        return count_steps(*job.make())


if __name__ == "__main__":
    for job in import_module(f"benchmarks.gpu.{sys.argv[1]}").JOBS:
        if " ".join(sys.argv[2:]) in job.label:
            print(f"{job.label}, at most {job.most_steps:,}: {steps_of(job)}", flush=True)
