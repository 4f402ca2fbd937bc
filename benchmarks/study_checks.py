"""Where a study finds a test far from its nominal size, the same fault in plain NumPy.

Each case works the method out from its paper, prints the figures that docs/studies.md quotes, and
checks that jaxwage gives the same answers on the same data. Nothing here is timed.
"""

import warnings

import jax
import numpy as np
from scipy import linalg, stats

from benchmarks.harness import agree, case, main, report
from jaxwage import hazard, quantiles, simulate, statespace, synth

DATES = 83


def rate(events: np.ndarray) -> str:
    """A share in percent, with its Monte Carlo error."""
    share = np.mean(events)
    return f"{100 * share:.1f}% ({100 * np.sqrt(share * (1 - share) / len(events)):.1f})"


def hall_sheather(wages: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stewart's effect at `points[0]` against `points[1]`, and its error, for each sample."""
    size, z = wages.shape[-1], stats.norm.ppf(points)
    width = np.cbrt(
        stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / size
    )
    places = [points - width, points, points + width]
    low, middle, high = np.quantile(np.log(wages), places, axis=-1, method="inverted_cdf")
    sparsity = (high - low) / (2 * width[:, None, None]) * np.array([1, -1])[:, None, None]
    covariance = (np.minimum.outer(points, points) - np.outer(points, points)) / size
    variance = np.einsum("isp,ij,jsp->s", sparsity, covariance, sparsity)
    return np.diff(middle[0] - middle[1])[:, 0], np.sqrt(variance)


@case()
def heaped_wages() -> None:
    rng, points = np.random.default_rng(0), np.array([0.25, 0.5])
    minimum, median = np.array([[7.25], [8.5]]), 15 * np.exp([[0], [0.05]])

    def paid(scores: np.ndarray) -> np.ndarray:
        free = median * np.exp(0.5 * scores)
        return np.maximum(np.maximum(free, free**0.7 * (1.35 * minimum) ** 0.3), minimum)

    logs = np.log(paid(stats.norm.ppf(points)))
    truth = np.diff(logs[:, 0] - logs[:, 1])
    wages = paid(rng.normal(size=(2_000, 2, 2_500)))
    wages = np.where(rng.random(wages.shape) < 0.43, np.floor(wages + 0.5), wages)
    estimate, error = hall_sheather(wages, points)
    report("Coverage of the unrounded truth", rate(np.abs(estimate - truth) < 1.96 * error))
    ours = jax.lax.map(lambda pair: quantiles.spillovers(jax.random.key(0), pair, [0.25]), wages)
    agree(ours.estimate[:, 0], estimate, atol=1e-12)
    agree(ours.std_error[:, 0], error, rtol=1e-9)


@case()
def shared_donors() -> None:
    rng, draws, donors = np.random.default_rng(0), 20_000, 20
    for events in (5, 10, 20, 30):
        own, others = rng.normal(size=(draws, events)), rng.normal(size=(draws, 1, donors))
        ranks = (1 + (own[..., None] > others).sum(-1)) / (donors + 2)
        rejects = (
            np.abs(ranks.sum(1) - events / 2) > stats.irwinhall(events).isf(0.025) - events / 2
        )
        report(f"{events} normal numbers ranked against the same {donors}", rate(rejects))
        placebos = np.repeat(others[:500], events, axis=1)
        agree(jax.vmap(synth.hodges_lehmann)(own[:500], placebos).p_value < 0.05, rejects[:500])


def stationarity(series: np.ndarray, lags: int) -> np.ndarray:
    """Harvey and Bernstein's (6.4), for residuals with the axes (sample, date, series)."""
    sums, bartlett = series.cumsum(1), np.maximum(1 - np.arange(DATES) / (lags + 1), 0)
    long_run = series.swapaxes(1, 2) @ linalg.toeplitz(bartlett) @ series
    return np.linalg.solve(long_run, sums.swapaxes(1, 2) @ sums).trace(axis1=1, axis2=2) / DATES


@case()
def eight_lags() -> None:
    walks = np.random.default_rng(0).normal(size=(4_000, DATES, 8)).cumsum(1)
    found = stationarity(walks - walks.mean(1, keepdims=True), lags=8)
    report("Largest statistic of 4,000 sets of eight random walks", f"{found.max():.2f}")
    options = {"lags": 8, "inference": "asymptotic"}
    ours = jax.vmap(lambda y: statespace.stationarity_test(None, y, **options))(walks)
    agree(ours.statistic, found, rtol=1e-8)
    report("Asymptotic critical value at 5%", f"{ours.critical_values[0, 1]:.3f}")


def autoregression(coefficient: float) -> np.ndarray:
    """The covariance matrix of an AR(1) of variance one."""
    return linalg.toeplitz(coefficient ** np.arange(DATES))


def fitted_coefficients(series: np.ndarray) -> np.ndarray:
    """Maximum likelihood on a grid, from the differences of a random walk plus an AR(1)."""
    difference, steps = np.diff(np.eye(DATES), axis=0), np.diff(series)
    grid, ratios = np.linspace(-0.99, 0.99, 199), np.append(0, np.geomspace(1e-5, 1e3, 80))
    deviances = []
    for coefficient in grid:
        values, vectors = np.linalg.eigh(difference @ autoregression(coefficient) @ difference.T)
        variances = values[:, None] + ratios
        squares = (steps @ vectors) ** 2 @ (1 / variances)
        deviances.append(((DATES - 1) * np.log(squares) + np.log(variances).sum(0)).min(1))
    return grid[np.argmin(deviances, axis=0)]


def rejects_after_filtering(series: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The test of an AR(1)'s innovations, with the constant filtered alike."""

    def filtered(y: np.ndarray) -> np.ndarray:
        each = coefficients[:, None]
        return np.hstack([np.sqrt(1 - each**2) * y[:, :1], y[:, 1:] - each * y[:, :-1]])

    y, constant = filtered(series), filtered(np.ones_like(series))
    left = y - constant * ((constant * y).sum(1) / (constant**2).sum(1))[:, None]
    return stationarity(left[..., None], lags=0) > 0.4614


@case()
def parametric_correction() -> None:
    rng, draws = np.random.default_rng(0), 2_000
    noise, shocks = rng.normal(size=(2, draws, DATES))
    pure = shocks @ np.linalg.cholesky(autoregression(0.7)).T
    options = {"correction": "parametric", "inference": "asymptotic"}
    test = jax.jit(jax.vmap(lambda y: statespace.stationarity_test(None, y, **options).p_value))
    for label, series in {"White noise": noise, "AR(1)": pure, "Their sum": pure + noise}.items():
        ours = np.concatenate([test(part) for part in np.split(series, 10)]) < 0.05
        dense = rejects_after_filtering(series, fitted_coefficients(series))
        report(label, f"jaxwage {rate(ours)}, NumPy {rate(dense)}")
        agree(np.mean(ours != dense), 0, atol=0.01)
    told = rejects_after_filtering(pure, np.full(draws, 0.7))
    report("AR(1), told the coefficient", rate(told))


@case()
def unequal_spikes() -> None:
    import statsmodels.api as sm

    edges, cuts = np.arange(6.0, 16.1, 0.25), [0.0, 0.25, 1.25, 2.5]
    before = np.tile([6.5, 7.0, 7.5, 8.0], 2)
    minimum = np.append(before, before + 1.75 * (np.arange(8) < 4))
    distance = edges[:, None] - minimum
    cdf = stats.lognorm(0.5, scale=15).cdf(edges + 0.005)[:, None] * np.where(distance < 0, 0.1, 1)
    at_risk = 1 - np.vstack([np.zeros(16), cdf[:-1]])
    chance, band = (cdf - 1 + at_risk) / at_risk, np.searchsorted(cuts, distance, "right")
    dummies = np.hstack([np.eye(len(edges)).repeat(16, 0), np.eye(5)[band.ravel(), :4]])

    def first_band_above(cells: np.ndarray) -> float:
        family = sm.families.Binomial(sm.families.links.CLogLog())
        columns = dummies[cells.ravel()]
        columns = columns[:, columns.any(0)]
        model = sm.GLM(chance[cells], columns, family, var_weights=at_risk[cells])
        with warnings.catch_warnings(action="ignore"):  # it takes an exact fit for separation
            return model.fit(tol=1e-13).params[-2]

    whole, above = first_band_above(band >= 0), first_band_above(distance > 0)
    report("First band above the minimum, with no spillover", f"{whole:.4f}")
    report("Without the cells at and below the minimum", f"{abs(above):.4f}")
    still = {"wage_level": simulate.Dynamics(), "effects": simulate.Effects(non_compliance=0.1)}
    economy = simulate.draw_economy(jax.random.key(0), minimum.reshape(2, 8), **still)
    design = hazard.Design(hazard.Grid(edges), minimum, bands=cuts)
    agree(simulate.true_hazard(economy, design).coefficients[-2], whole, atol=1e-6)


if __name__ == "__main__":
    main()
