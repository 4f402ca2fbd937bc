"""A study: what one replication does, and the design it is run over."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd

from jaxwage.errors import InputError, check_count, check_limit, suggest
from jaxwage.montecarlo._design import Cell, Grid, read_grid

MOST_LANES = 2**20


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study: a pure function of a random key, and a grid of its arguments.

    Args:
        replicate: `replicate(key, **cell)` simulates one data set, estimates, and returns a
            dict of scalars. A nested dict gives columns such as `ols.estimate`, a small array
            gives `p_value[0]`, `p_value[1]`, and an output named `ok` marks failures. It must
            work under `jit` and `vmap`.
        grid: A dict of lists, whose combinations are the cells, or a DataFrame with one row a
            cell. Values are ints, floats, bools, strings or None. Numbers arrive traced, unless
            `replicate` needs them concrete, as it does a shape; then each value compiles once.
        block: If given, `replicate` also gets `shared_key`, which is the same for replications
            0 to `block - 1` of a cell, the next `block`, and so on. A block runs as one `vmap` in
            which `shared_key` is not batched, so whatever is drawn from it is drawn once.
        name: The title of reports.
        replications: The number that `run` uses when it is given none.
        summarize: `summarize(sweep)` returns the table that `sweep.tidy()` gives.
        plot: `plot(sweep, ax)` draws what `sweep.plot(ax)` shows; `ax` may be None.
        static: Columns of the grid that must never be traced.
        batch: How many replications of a study without blocks run as one `vmap`. By default
            this follows from the memory and the work that one of them needs.
    """

    replicate: Callable[..., Mapping[str, Any]]
    grid: Grid | None = None
    _: KW_ONLY
    block: int | None = None
    name: str | None = None
    replications: int | None = None
    summarize: Callable[[Any], pd.DataFrame] | None = None
    plot: Callable[[Any, Any], Any] | None = None
    static: Sequence[str] = ()
    batch: int | None = None
    _cells: tuple[Cell, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_cells", read_grid(self.grid))
        static = (self.static,) if isinstance(self.static, str) else tuple(self.static)
        object.__setattr__(self, "static", static)
        for argument in ("block", "replications", "batch"):
            if (count := getattr(self, argument)) is not None:
                check_count(argument, count)
                object.__setattr__(self, argument, int(count))
        check_limit("replications in a block or batch", self.block or self.batch or 1, MOST_LANES)
        if self.block and self.batch:
            raise InputError("A block always runs as one batch. Give block or batch, not both.")
        if not isinstance(self.name, str | None):
            raise InputError(f"name={self.name!r} must be a string.")
        for argument in ("replicate", "summarize", "plot"):
            value = getattr(self, argument)
            if not callable(value) and (value is not None or argument == "replicate"):
                raise InputError(f"{argument}={value!r} must be a function.")
        self._check_arguments()

    def _check_arguments(self) -> None:
        names = list(self._cells[0].values)
        for name in self.static:
            if name not in names:
                raise InputError(f"static names {name!r}, not in the grid. {suggest(name, names)}")
        passed = [*names, "shared_key"] if self.block else names
        try:
            inspect.signature(self.replicate).bind(None, **dict.fromkeys(passed))
        except ValueError:  # Some callables have no signature.
            return
        except TypeError as error:
            call = ", ".join(["key", *(f"{name}=..." for name in passed)])
            raise InputError(
                f"replicate cannot be called as replicate({call}): {error}. It takes the key, "
                "one argument for each column of the grid and, only with block=, shared_key."
            ) from None


def check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(
            f"study is a {type(study).__name__}, not a Study. Wrap a function as "
            "montecarlo.Study(replicate), and call a ready-made one, as in bootstrap_size()."
        )
