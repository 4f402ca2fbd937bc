"""What a release stored opens whole, and what it computed is computed again."""

import gzip
import json
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxwage as jw
from tests.release.calls import CALLS, HERE, USES, as_lists, caveats_ignored, result

RELEASES = {
    path.parent: json.loads(path.read_text(encoding="utf-8")) for path in HERE.glob("*/tables.json")
}
PICKLES = sorted(HERE.glob("*/*.pickle.gz"))
TABLES = [(folder, name) for folder, tables in RELEASES.items() for name in CALLS if name in tables]
# A trend's variances are the end of a search, which other versions of jax stop a little elsewhere.
SEARCHED = ("fit_trend",)


def name_of(path):
    return path.name.removesuffix(".pickle.gz")


def opened(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_as_stored(found, folder, name):
    """The stored columns keep their order, rows and values. Later releases may add columns."""
    stored, columns = RELEASES[folder][name], as_lists(found)
    assert [column for column in columns if column in stored] == list(stored)
    # Some draws are made in float32, whose last digit depends on the compiler.
    rtol = 1e-4 if name.startswith(SEARCHED) else 1e-6
    for column, values in stored.items():
        if values and isinstance(values[0], float):
            size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
            tolerances = {"rtol": rtol, "atol": max(rtol * size / 100, 1e-14)}
            np.testing.assert_allclose(columns[column], values, err_msg=column, **tolerances)
        else:
            assert columns[column] == values, column


def assert_uses_as_stored(report, folder, name):
    with caveats_ignored():
        for use, function in USES.get(name, {}).items():
            if f"{name}: {use}" in RELEASES[folder]:
                assert_as_stored(function(report), folder, f"{name}: {use}")


@pytest.mark.parametrize(("folder", "name"), TABLES, ids=lambda x: getattr(x, "name", x))
def test_a_named_method_keeps_its_numbers(folder, name):
    assert_as_stored(result(name), folder, name)
    assert_uses_as_stored(result(name), folder, name)


@pytest.mark.parametrize("path", PICKLES, ids=name_of)
def test_a_pickle_opens_and_answers_as_it_did(path):
    report = opened(path)
    assert type(report) is type(result(name_of(path)))
    assert_as_stored(report, path.parent, name_of(path))
    assert_uses_as_stored(report, path.parent, name_of(path))
    assert_as_stored(pickle.loads(pickle.dumps(report)), path.parent, name_of(path))
    assert report.title in repr(report)
    assert "<table" in report._repr_html_()
    assert r"\toprule" in report.to_latex()


def figures_of(name, report):
    """Each of the report's figures, with the arguments that it needs."""
    if name.startswith("sweep"):
        return {"plot": (), "plot_size": ()} if "ready_made" in name else {"plot_power": ("n",)}
    needs = {"plot_event": ("A",), "plot_against": (report,)}
    figures = {method: needs.get(method, ()) for method in dir(report) if method.startswith("plot")}
    # Ratios need several series, and diagnostics one.
    figures.pop({"fit_trend": "plot_ratios", "fit_trend.several": "plot_diagnostics"}.get(name), 0)
    return figures


@pytest.mark.parametrize("source", ["pickle", "call"])
@pytest.mark.parametrize("path", PICKLES, ids=name_of)
def test_every_figure_is_drawn(path, source):
    report = opened(path) if source == "pickle" else result(name_of(path))
    for method, arguments in figures_of(name_of(path), report).items():
        options = {"contrasts": "p90-p10"} if method == "plot_ratios" else {}
        with caveats_ignored():
            axes = getattr(report, method)(*arguments, **options)
        assert any(panel.has_data() for panel in np.ravel(axes)), method
        plt.close("all")


def test_every_dataframe_function_has_a_stored_call():
    released = (HERE.parent / "released_api.txt").read_text(encoding="utf-8").splitlines()
    calls = [line.removeprefix("jaxwage.").partition("(")[0] for line in released if "(" in line]
    functions = {name for name in calls if name.isidentifier()}
    assert len(functions) == 20
    assert functions <= {name for _, name in TABLES}


def test_pickles_open_in_a_process_that_has_not_imported_jaxwage():
    script = "import gzip, pickle, sys\nfor path in sys.argv[1:]: pickle.load(gzip.open(path))"
    command = [sys.executable, "-c", script, *map(str, PICKLES)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parents[1])
    assert done.returncode == 0, done.stderr


def test_a_pickled_function_or_error_of_an_old_module_is_found():
    old = {
        b"cjaxwage.frames.synth._history\nfind_events\n.": jw.find_events,
        b"cjaxwage.frames.statespace._trend\nfit_trend\n.": jw.fit_trend,
        b"cjaxwage.frames.hazard._result\nWaldTest\n.": jw.WaldTest,
        b"cjaxwage.montecarlo._files\nStorageError\n.": jw.StorageError,
        b"cjaxwage.simulate._dials\nDynamics\n.": jw.simulate.Dynamics,
    }
    assert [pickle.loads(stored) for stored in old] == list(old.values())
    with pytest.raises(ModuleNotFoundError):
        pickle.loads(b"cjaxwage.frames.unheard_of\nName\n.")
