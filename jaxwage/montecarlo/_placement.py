"""What a run asks of the devices that compute it. Each worker applies this to its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax

from jaxwage.numerics import profile
from jaxwage.numerics.profile import Profile
from jaxwage.programs.compiling import REPEATABLE


@dataclass(frozen=True)
class Placement:
    """A `platform` or a `profile` of None is the worker's own. `memory` is a device's budget."""

    platform: str | None
    profile: str | None
    memory: int
    repeatable: bool = True

    def devices(self) -> list[Any]:
        return jax.local_devices(backend=self.platform or profile.default_device().platform)

    def lane_profile(self, device: Any, batch: int) -> Profile:
        """The profile of one lane of a batch, which has its share of the budget."""
        found = profile.profile_of(device, self.profile)
        return found._replace(memory=self.memory).among(batch) if found.wide else found

    def compiler_options(self, device: Any) -> dict[str, Any]:
        return REPEATABLE if self.repeatable and device.platform != "cpu" else {}


@contextmanager
def tracing_for(device: Any, lane: Profile) -> Iterator[None]:
    """A GPU multiplies float32 matrices with three digits, unless it is asked for all."""
    precision = jax.config.values["jax_default_matmul_precision"]
    if precision is None and (lane.wide or device.platform != "cpu"):
        precision = "highest"
    with profile.using(lane), jax.default_matmul_precision(precision):
        yield
