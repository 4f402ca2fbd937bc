"""The wait in a new notebook: the import, and each DataFrame function's first result.

Every case is a fresh process. Its time includes the imports that the function needs, tracing and
compilation. The data are a simulated survey of 240,000 workers in 24 regions and 40 quarters.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxwage as jw
from benchmarks.harness import case, main, report

PANEL = "panel, 'employment', unit='region', time='date'"
EVENT = f"{PANEL}, treated='R01', start='2015Q1'"
YEARS = "time='year', before=2014, after=2018"
RISE = f"workers, 'wage', {YEARS}, weights='weight'"
CALLS = {
    "measure_inequality": "workers, 'wage', weights='weight', by='year', index=['gini', 'theil']",
    "compare_inequality": "last_year, 'wage', group='raising', weights='weight'",
    "wage_quantiles": "workers, 'wage', time='date', weights='weight'",
    "estimate_spillovers": RISE,
    "estimate_spillovers, bootstrap": f"{RISE}, inference='bootstrap'",
    "estimate_spillovers, all four errors": f"{RISE}, inference='all'",
    "estimate_spillovers, 23 covariates": f"{RISE}, covariates='C(region)'",
    "estimate_quantile_effects": f"workers, 'wage', {YEARS}, group='raising', treated=True",
    "fit_synthetic_control": EVENT,
    "fit_synthetic_control, nested": (
        f"{EVENT}, predictors=[(c, f'{{y}}Q1', f'{{y}}Q4') for y in (2010, 2012, 2014) "
        "for c in ('employment', 'mean_wage')]"
    ),
    "pool_synthetic_controls": f"{PANEL}, minimum_wage='minimum_wage'",
    "analyze_power": f"{PANEL}, minimum_wage='minimum_wage'",
    "fit_trend": "deciles[0.1] - deciles[0.5], seasonal=4",
    "fit_trend, nine deciles": "deciles",
    "check_stability": "deciles",
    "check_common_trends": "deciles",
    "fit_wage_hazard": (
        "workers, 'wage', minimum_wage='minimum_wage', covariates='C(region) + C(year)', "
        "weights='weight', cluster='region'"
    ),
    "decompose_wage_change": f"workers, 'wage', {YEARS}, joiner='joiner', horizon='long_run'",
    "simulate_economy": "",
}
SCRIPT = """
import pickle, time, warnings
warnings.simplefilter("ignore")
globals().update(pickle.load(open({path!r}, "rb")))
start = time.perf_counter()
import jaxwage as jw
{call}
print(time.perf_counter() - start)
"""


def tables() -> dict:
    starts = np.r_[np.repeat([20, 24, 28, 32], 2), np.full(16, 99)]
    schedule = np.where(np.arange(40)[:, None] >= starts, 9.0, 7.25)
    world = jw.simulate_economy(schedule, survey=jw.simulate.Survey(size=250, weight_spread=0.3))
    workers = world.workers.assign(raising=world.workers["region"].astype(str) <= "R08")
    deciles = np.log(jw.wage_quantiles(workers, "wage", time="date", weights="weight"))
    last_year = workers[workers["year"] == 2019]
    return {"workers": workers, "last_year": last_year, "panel": world.panel, "deciles": deciles}


def seconds(path: Path, call: str) -> float:
    script = SCRIPT.format(path=str(path), call=call)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return float(done.stdout.split()[-1])


@case(cores=(2,))
def first_results() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tables.pickle")
        path.write_bytes(pickle.dumps({}))
        report("import jaxwage (target 1.5 s)", f"{seconds(path, ''):.3f} s")
        path.write_bytes(pickle.dumps(tables()))
        for label, arguments in CALLS.items():
            wait = seconds(path, f"repr(jw.{label.split(',')[0]}({arguments}))")
            report(label, f"{wait:.1f} s (target 10: {'met' if wait < 10 else 'MISSED'})")


if __name__ == "__main__":
    main()
