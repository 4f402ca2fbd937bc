"""Structural time series models, and their state space form."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxwage.errors import InputError, check_choice, check_count, check_flag, suggest


class TrendLayout(NamedTuple):
    """The number of a trend's states, and which of them receive shocks."""

    states: int
    shocks: tuple[str, ...]


TRENDS = {
    "level": TrendLayout(1, ("level",)),
    "drift": TrendLayout(2, ("level",)),
    "smooth": TrendLayout(2, ("slope",)),
    "local_linear": TrendLayout(2, ("level", "slope")),
    "constant": TrendLayout(1, ()),
    "linear": TrendLayout(2, ()),
}
FORMS = ("unrestricted", "homogeneous", "diagonal", "equal_variance", "distance")


class StateSpace(eqx.Module):
    r"""A linear Gaussian model, $y_t = Z \alpha_t + \varepsilon_t$ and
    $\alpha_{t+1} = T \alpha_t + \eta_t$.

    The first state has mean zero and covariance `initial_covariance`, except for the states whose
    positions are listed in `diffuse`, about which nothing is known.
    """

    transition: Float[Array, "state state"]
    design: Float[Array, "series state"]
    state_noise: Float[Array, "state state"]
    observation_noise: Float[Array, "series series"]
    initial_covariance: Float[Array, "state state"]
    diffuse: tuple[int, ...] = eqx.field(static=True, converter=tuple)


class Parameters(eqx.Module):
    """The parameters of a `Structural` model.

    `variances` maps each of the model's `components` to the variance of its disturbance: a number
    for one series, a covariance matrix for several. The cycle's period counts dates.
    """

    variances: Mapping[str, Any]
    ar_coefficient: Any = eqx.field(default=None, kw_only=True)
    cycle_damping: Any = eqx.field(default=None, kw_only=True)
    cycle_period: Any = eqx.field(default=None, kw_only=True)


class Structural(eqx.Module):
    r"""Trend + seasonal + cycle + AR(1) + irregular: equations (3.1)-(3.10) and (6.1)-(6.2).

    Args:
        trend: `level` (a random walk), `drift` (with a fixed slope), `smooth` (only the slope
            moves), `local_linear` (both move), or the deterministic `constant` and `linear`.
        seasonal: The period of a trigonometric seasonal, which need not be whole.
        stochastic_seasonal: Whether the seasonal pattern evolves.
        cycle: Add a damped stochastic cycle.
        ar: Add an AR(1) component.
        irregular: Add white noise.
        covariance: For several series, the form of every covariance matrix, or a mapping from
            components to forms: `unrestricted`, `diagonal`, `equal_variance`, `distance`
            (correlation $\rho^{|p_i - p_j|}$) or a rank. `homogeneous` makes all proportional.
        common_trends: The rank of the level's and the slope's covariance matrices.
        positions: The $p_i$ of the `distance` form; 0, 1, 2, ... by default.
    """

    trend: str = eqx.field(static=True)
    seasonal: float | None = eqx.field(static=True)
    stochastic_seasonal: bool = eqx.field(static=True)
    cycle: bool = eqx.field(static=True)
    ar: bool = eqx.field(static=True)
    irregular: bool = eqx.field(static=True)
    forms: tuple[str | int, ...] = eqx.field(static=True)
    positions: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        trend: str = "smooth",
        *,
        seasonal: float | None = None,
        stochastic_seasonal: bool = True,
        cycle: bool = False,
        ar: bool = False,
        irregular: bool = True,
        covariance: str | Mapping[str, str | int] = "unrestricted",
        common_trends: int | None = None,
        positions: Sequence[float] | None = None,
    ) -> None:
        check_choice("trend", trend, TRENDS)
        check_period(seasonal)
        switches = {"stochastic_seasonal": stochastic_seasonal, "cycle": cycle, "ar": ar}
        for name, value in (switches | {"irregular": irregular}).items():
            check_flag(name, value)
        self.trend, self.seasonal = trend, seasonal
        self.stochastic_seasonal = stochastic_seasonal and seasonal is not None
        self.cycle, self.ar, self.irregular = cycle, ar, irregular
        self.positions = None if positions is None else tuple(map(float, positions))
        if not self.components:
            raise InputError(f"trend={trend!r} has no disturbance at all. Keep irregular=True.")
        self.forms = _forms(self.components, covariance, common_trends)

    @property
    def components(self) -> tuple[str, ...]:
        """The components that have a disturbance, and hence a variance."""
        others = {"seasonal": self.stochastic_seasonal, "cycle": self.cycle, "ar": self.ar}
        first = ("irregular",) if self.irregular else ()
        return (*first, *TRENDS[self.trend].shocks, *(name for name, on in others.items() if on))

    @property
    def states(self) -> tuple[str, ...]:
        """The component of each state of one series. Several series interleave their states."""
        trend = ("level", "slope")[: TRENDS[self.trend].states]
        seasonal = sum(size for _, size in harmonics(self.seasonal))
        return trend + ("seasonal",) * seasonal + ("cycle",) * 2 * self.cycle + ("ar",) * self.ar

    @property
    def diffuse_states(self) -> int:
        """The number of nonstationary states of one series. They come first."""
        return len(self.states) - 2 * self.cycle - self.ar

    def count_parameters(self, series: int = 1) -> int:
        """The number of free variances, covariances and coefficients."""
        shapes, full = 2 * self.cycle + self.ar, series * (series + 1) // 2
        if series == 1 or self.forms[0] == "homogeneous":
            return full + len(self.forms) - 1 + shapes
        sizes: dict[str | int, int] = {
            "unrestricted": full,
            "diagonal": series,
            "equal_variance": full - series + 1,
            "distance": series + 1,
        }
        sizes |= {rank: series * rank - rank * (rank - 1) // 2 for rank in range(1, series + 1)}
        return shapes + sum(sizes[form] for form in self.forms)

    def state_space(self, parameters: Parameters) -> StateSpace:
        """The system matrices. State `i` of series `j` has position `i * series + j`."""
        variances = _matrices(self, parameters)
        eye = jnp.eye(len(next(iter(variances.values()))))
        entries = transition_entries(self, coefficients(self, parameters))
        transition = jnp.zeros((len(self.states),) * 2)
        rows, columns = np.array(list(entries)).T
        transition = transition.at[rows, columns].set(jnp.array(list(entries.values())))
        persistence = {"ar": parameters.ar_coefficient, "cycle": parameters.cycle_damping}
        noise = initial = jnp.zeros((len(self.states) * len(eye),) * 2)
        for name, variance in variances.items():
            block = jnp.kron(np.diag([float(state == name) for state in self.states]), variance)
            noise += block
            if name in persistence:
                initial += block / (1 - persistence[name] ** 2)
        return StateSpace(
            transition=jnp.kron(transition, eye),
            design=jnp.kron(loadings(self)[None], eye),
            state_noise=noise,
            observation_noise=variances.get("irregular", 0 * eye),
            initial_covariance=initial,
            diffuse=tuple(range(self.diffuse_states * len(eye))),
        )


def without(model: Structural, component: str) -> Structural:
    """The model in which a component's variance is zero."""
    check_choice("component", component, model.components)
    forms = dict(zip(model.components, model.forms, strict=True))
    del forms[component]
    own = TRENDS[model.trend]
    wanted = TrendLayout(own.states, tuple(name for name in own.shocks if name != component))
    trend = next(name for name, layout in TRENDS.items() if layout == wanted)
    return _variant(model, trend, forms)


def homogeneous(model: Structural) -> Structural:
    """The model in which all covariance matrices are proportional."""
    return _variant(model, model.trend, dict.fromkeys(model.components, "homogeneous"))


def with_autoregression(model: Structural) -> Structural:
    """The model with an AR(1) component."""
    forms = dict(zip(model.components, model.forms, strict=True))
    return _variant(model, model.trend, {"ar": "unrestricted"} | forms)


def _variant(model: Structural, trend: str, forms: Mapping[str, str | int]) -> Structural:
    return Structural(
        trend,
        seasonal=model.seasonal,
        stochastic_seasonal="seasonal" in forms,
        cycle="cycle" in forms,
        ar="ar" in forms,
        irregular="irregular" in forms,
        covariance="homogeneous" if "homogeneous" in forms.values() else forms,
        positions=model.positions,
    )


def check_period(seasonal: object) -> None:
    number = isinstance(seasonal, int | float | np.integer) and 2 <= seasonal <= 366
    if seasonal is not None and not number:
        raise InputError(
            f"seasonal={seasonal!r} must be a period from 2 to 366, such as 4 for quarters, "
            "or None for no seasonal."
        )


def harmonics(period: float | None) -> list[tuple[float, int]]:
    """Each seasonal frequency and its number of states: two, or one at the frequency pi."""
    if period is None:
        return []
    cycles = range(1, int(period // 2) + 1)
    return [(2 * math.pi * j / period, 1 if 2 * j == period else 2) for j in cycles]


def loadings(model: Structural) -> np.ndarray:
    """One for each state that enters the observation, else zero."""
    sizes = [TRENDS[model.trend].states, *(size for _, size in harmonics(model.seasonal))]
    sizes += [2] * model.cycle + [1] * model.ar
    return np.concatenate([np.eye(size)[0] for size in sizes])


def coefficients(model: Structural, parameters: Parameters) -> dict[str, Array]:
    """The entries of the transition matrix that depend on parameters."""
    found = {"ar": jnp.asarray(parameters.ar_coefficient)} if model.ar else {}
    if model.cycle:
        frequency = 2 * jnp.pi / parameters.cycle_period
        found["cos"] = parameters.cycle_damping * jnp.cos(frequency)
        found["sin"] = parameters.cycle_damping * jnp.sin(frequency)
    return found


def transition_entries(model: Structural, free: Mapping[str, Any]) -> dict[tuple[int, int], Any]:
    """The non-zero entries of one series' transition matrix."""
    blocks: list[Any] = [[[1.0]] if TRENDS[model.trend].states == 1 else [[1.0, 1.0], [0.0, 1.0]]]
    for frequency, size in harmonics(model.seasonal):
        cos, sin = round(math.cos(frequency), 15), round(math.sin(frequency), 15)
        blocks.append([[cos]] if size == 1 else [[cos, sin], [-sin, cos]])
    if model.cycle:
        blocks.append([[free["cos"], free["sin"]], [-free["sin"], free["cos"]]])
    if model.ar:
        blocks.append([[free["ar"]]])
    entries, first = {}, 0
    for block in blocks:
        for i, j in np.ndindex(len(block), len(block)):
            if not (isinstance(block[i][j], float) and block[i][j] == 0):
                entries[first + i, first + j] = block[i][j]
        first += len(block)
    return entries


def _matrices(model: Structural, parameters: Parameters) -> dict[str, Array]:
    given: Mapping[str, ArrayLike] = parameters.variances
    if set(given) != set(model.components):
        raise InputError(f"The model needs the variances {model.components}, not {tuple(given)}.")
    for name in ("ar_coefficient",) * model.ar + ("cycle_damping", "cycle_period") * model.cycle:
        if getattr(parameters, name) is None:
            raise InputError(f"The model needs a value for {name} in its Parameters.")
    matrices = {name: jnp.atleast_2d(jnp.asarray(given[name], float)) for name in model.components}
    shapes = {matrix.shape for matrix in matrices.values()}
    if len(shapes) > 1 or any(shape != (shape[0],) * 2 for shape in shapes):
        raise InputError(f"Variances must be numbers or square matrices of one size, not {shapes}.")
    return matrices


def _forms(
    components: tuple[str, ...], covariance: str | Mapping[str, str | int], rank: int | None
) -> tuple[str | int, ...]:
    forms: dict[str, str | int] = dict.fromkeys(components, "unrestricted")
    if isinstance(covariance, Mapping):
        for name, form in covariance.items():
            if name not in components:
                raise InputError(f"covariance names {name!r}. {suggest(name, components)}")
            if isinstance(form, str):
                check_choice(f"covariance[{name!r}]", form, set(FORMS) - {"homogeneous"})
            else:
                check_count(f"covariance[{name!r}]", form)
        forms |= covariance
    else:
        check_choice("covariance", covariance, FORMS)
        forms = dict.fromkeys(components, covariance)
    if rank is not None:
        check_count("common_trends", rank)
        trends = {"level", "slope"} & set(components)
        if covariance == "homogeneous" or not trends:
            raise InputError(
                "common_trends needs a stochastic trend, and covariances that are not homogeneous."
            )
        forms |= dict.fromkeys(trends, rank)
    return tuple(forms.values())
