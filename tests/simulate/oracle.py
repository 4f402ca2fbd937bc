"""The economy's rules applied to one person after another, in plain NumPy and SciPy."""

import numpy as np
from scipy import stats

from jaxwage import simulate


def base_law(wages):
    if isinstance(wages, simulate.Lognormal):
        return stats.lognorm(float(wages.sigma), scale=float(wages.scale))
    return stats.burr12(float(wages.b), float(wages.c), scale=float(wages.scale))


def census(economy, people, seed=0, shift=0.0):
    """Follow the same people through all quarters. Arrays are (quarter, region, person).

    Returns the wage, which is NaN out of work, who leaves and joins, and each cell's labour force.
    `shift` is added to their log free wages.
    """
    rng, law = np.random.default_rng(seed), base_law(economy.wages)
    dial = {name: float(value) for name, value in vars(economy.effects).items()}
    level, dispersion, odds = (np.asarray(path.total)[..., None] for path in economy.paths)
    level, minimum = level + shift, np.asarray(economy.minimum_wage)[..., None]
    rank, dismissed, cheated, spiked = rng.random((4, 1, minimum.shape[1], people))
    free = law.median() * np.exp(level) * (law.ppf(rank) / law.median()) ** np.exp(dispersion)

    top = minimum * (1 + dial["reach"])
    lifted = np.where(free < top, free ** (1 - dial["spillover"]) * top ** dial["spillover"], free)
    working = (free >= minimum) | (dismissed >= dial["job_loss"])
    underpaid = (free < minimum) & (cheated < dial["non_compliance"])
    wage = np.where(working, np.where(underpaid, free, np.maximum(lifted, minimum)), np.nan)
    moved = (wage == minimum) & (spiked >= dial["spike"])
    for cell in np.ndindex(wage.shape[:2]):
        jobs = wage[cell][wage[cell] > minimum[cell]]
        wage[cell][moved[cell]] = rng.choice(jobs, moved[cell].sum())

    chance = dial["turnover"] * (1 + dial["turnover_tilt"] * (1 - 2 * rank))
    switch = rng.random((len(wage) + 1, *wage.shape[1:])) < chance
    around = np.concatenate([working[:1], working, working[-1:]])
    leavers, joiners = working & (switch[1:] | ~around[2:]), working & (switch[:-1] | ~around[:-2])
    return wage, leavers, joiners, 1 / (1 + np.exp(-odds) / 1.5)


def report(wage, survey, seed=1):
    rounds = np.random.default_rng(seed).random(wage.shape) < survey.rounding
    return np.minimum(np.where(rounds, np.maximum(np.floor(wage + 0.5), 1), wage), survey.top_code)
