"""Under the GPU's profile each job keeps its bound on serial steps, and each study its numbers."""

import jax
import pytest

from benchmarks.gpu.card import largest_difference
from benchmarks.gpu.count import steps_of
from benchmarks.gpu.job import list_jobs
from jaxwage import studies

JOBS = [job for job in list_jobs() if job.most_steps]


def test_every_study_is_a_job():
    assert all(any(f"of {name}" in job.label for job in JOBS) for name in studies.CATALOGUE)


def test_the_comparison_sees_a_difference_and_a_lone_nan():
    nan = float("nan")
    assert largest_difference([[1.0, nan], 4.1], [[1.0, nan], 4.0]) == pytest.approx(0.025)
    assert largest_difference([nan], [1.0]) == float("inf")


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.label)
def test_a_job_keeps_its_bound(job):
    steps = steps_of(job)
    assert steps.total <= job.most_steps, str(steps)
    if "replications" in job.label:
        function, *arguments = job.make(4)
        narrow = jax.jit(function)(*arguments)
        assert largest_difference([each[:4] for each in steps.outputs], narrow) < job.tolerance
    jax.clear_caches()
