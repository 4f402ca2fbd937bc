"""Monte Carlo studies: run on all cores, devices or a cluster, stored, resumed and summarised."""

from jaxwage.montecarlo._replay import replay
from jaxwage.montecarlo._run import run
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo._sweep import Sweep
from jaxwage.montecarlo.loading import load

__all__ = ["Study", "Sweep", "load", "replay", "run"]
