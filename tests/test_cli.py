"""The command line, as a user meets it."""

import io
import os
import signal
import subprocess
import sys
import time

import jax
import pandas as pd
import pytest

from jaxwage import cli, montecarlo
from jaxwage.programs import loaded

SOURCE = """import jax
from jaxwage import montecarlo

def replicate(key, effect):
    return {"estimate": effect + jax.random.uniform(key, minval=-1), "std_error": 3**-0.5}

study = montecarlo.Study(replicate, {"effect": [0.0, 1.0]}, batch=16)
"""


def coin_toss(chances=(0.2, 0.7), prize=1):
    """Toss a coin."""

    def replicate(key, chance):
        return {"won": prize * (jax.random.uniform(key) < chance)}

    def summarize(sweep):
        return sweep.describe().assign(prize=prize)[["chance", "prize", "mean", "replications"]]

    grid = {"chance": chances}
    return montecarlo.Study(replicate, grid, replications=400, summarize=summarize, batch=16)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXWAGE_CACHE", "off")
    (tmp_path / "own.py").write_text(SOURCE)


@pytest.fixture
def jaxwage(capsys, monkeypatch):
    monkeypatch.setattr(cli, "_catalogue", lambda: {"coin-toss": coin_toss})

    def call(command):
        code = cli.main(command.split())
        return code, *capsys.readouterr()

    return call


def start(command, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "jaxwage", *command.split()],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("", "summarize"),
        ("--help", "summarize"),
        ("run --help", "--shard I/N"),
        ("--version", f"(jax {jax.__version__})"),
        ("study", "coin-toss  Toss a coin."),
    ],
)
def test_it_explains_itself(jaxwage, command, expected):
    code, out, _ = jaxwage(command)
    assert code == 0
    assert expected in out


def test_the_real_catalogue_is_listed(capsys):
    assert cli.main(["study"]) == 0
    assert "bootstrap-size" in capsys.readouterr().out


def test_a_ready_made_study_prints_and_writes_its_table_and_figure(jaxwage, tmp_path):
    code, out, _ = jaxwage("study coin-toss")
    table = pd.read_csv("coin-toss.csv")
    assert code == 0
    pd.testing.assert_frame_equal(table, montecarlo.run(coin_toss(), progress=False).tidy())
    assert f"{table['mean'][0]:.4g}" in out
    assert (tmp_path / "coin-toss.png").read_bytes().startswith(b"\x89PNG")


def test_options_are_set_and_a_summary_remembers_them(jaxwage):
    command = "study coin-toss --replications 30 --out runs/a --set chances=1 --set prize=5"
    assert jaxwage(command)[0] == 0
    assert jaxwage("summarize runs/a --csv again.csv")[0] == 0
    for path in ("runs/a/coin-toss.csv", "again.csv"):
        assert pd.read_csv(path).to_numpy().tolist() == [[1, 5, 5, 30]]
    code, _, err = jaxwage(command.replace("prize=5", "prize=6"))
    assert code == 1
    assert "its prize is 5, not 6" in err


def test_a_folder_opens_though_its_study_has_changed(jaxwage, monkeypatch):
    jaxwage("study coin-toss --out runs")
    changed = montecarlo.Study(lambda key, odds: {}, {"odds": [1]})
    monkeypatch.setattr(cli, "_catalogue", lambda: {"coin-toss": lambda: changed})
    code, out, err = jaxwage("summarize runs")
    assert code == 0
    assert "won" in out
    assert "plain means" in err


def test_shards_of_an_own_study_meet_in_one_folder(jaxwage):
    command = "run own.py --replications 64 --out runs --seed 3 --precision float32 --shard "
    assert "64 replications are still missing" in jaxwage(command + "1/2")[1]
    assert "Still missing" in jaxwage("summarize runs")[1]
    assert "std_dev" in jaxwage(command + "2/2")[1]
    code, out, _ = jaxwage("summarize runs --truth effect --csv table.csv")
    sweep = montecarlo.load("runs")
    assert (code, sweep.seed, sweep.precision) == (0, 3, "float32")
    assert "coverage" in out
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), sweep.performance("effect"))


@pytest.mark.parametrize(
    ("command", "source", "expected"),
    [
        ("walk", None, "No such command"),
        ("run", None, "Missing argument"),
        ("run own.py", None, "Give --replications"),
        ("run own.py --replications many", None, "--replications"),
        ("run own.py --replications 0", None, "at least 1"),
        ("run own.py --replications 5 --precision half", None, "float32"),
        ("run own.py --replications 5 --shard 1/2", None, "needs out"),
        ("run own.py --replications 5 --out own.py", None, "is a file"),
        ("run own.py --replications 5 --out own.py/runs", None, "Cannot write"),
        ("run own.py --replications 5 --truth efect --out runs", None, "Did you mean 'effect'"),
        (
            "run own.py --replications 5 --truth 0 --out runs",
            SOURCE.replace("estim", "m"),
            "Rename",
        ),
        ("run absent.py", None, "no file absent.py"),
        ("run own.py", "x = 1", "must define `study"),
        ("run own.py", "def (", "SyntaxError"),
        ("run own.py", "\nimport absent_module", "line 2: ModuleNotFoundError"),
        ("run own.py --replications 5", SOURCE.replace("3**", "y**"), "line 5: NameError"),
        ("study coin-tos", None, "Did you mean 'coin-toss'"),
        ("study coin-toss --set price=2", None, "Did you mean 'prize'"),
        ("study coin-toss --set prize=gold", None, "gold"),
        ("summarize .", None, "holds no sweep"),
    ],
)
def test_a_mistake_gets_one_line(jaxwage, tmp_path, command, source, expected):
    if source is not None:
        (tmp_path / "own.py").write_text(source)
    code, _, err = jaxwage(command)
    assert code != 0
    assert err.startswith("jaxwage: error: ")
    assert err.count("\n") == 1
    assert expected in err
    assert not (tmp_path / "runs").exists()


def test_a_scheduler_that_does_not_answer_gets_one_line(jaxwage, monkeypatch):
    def refuse(address, **options):
        raise OSError("Timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    code, _, err = jaxwage("run own.py --replications 5 --scheduler mocked")
    assert (code, err) == (1, "jaxwage: error: No Dask scheduler answers at mocked: Timed out.\n")


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_stopped_or_killed_command_resumes_without_compiling_again(tmp_path):
    command = "run own.py --replications 1000000000 --out runs --memory 100kB --quiet"
    cache = {"JAXWAGE_CACHE": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    codes, logs = [], []
    for stop in (signal.SIGTERM, signal.SIGKILL):
        stored = len(list(tmp_path.glob("runs/chunks/*.parquet")))
        with start(command, **cache) as job:
            while len(list(tmp_path.glob("runs/chunks/*.parquet"))) < stored + 3:
                assert job.poll() is None, job.stderr.read()
                time.sleep(0.05)
            job.send_signal(stop)
            logs.append("".join(job.communicate()))
            codes.append(job.returncode)
    assert codes == [130, -signal.SIGKILL]
    assert "the same command goes on" in logs[0]
    assert ["XLA compilation of jit(sweep_batches)" in log for log in logs] == [True, False]
    with cli.study_from(tmp_path / "own.py") as study:
        resumed = montecarlo.run(study, 5000, out="runs", progress=False)
        fresh = montecarlo.run(study, 5000, progress=False)
    pd.testing.assert_frame_equal(resumed.to_frame(), fresh.to_frame(), check_exact=True)


def test_warm_fills_the_store_and_cache_shows_and_clears_it(jaxwage, tmp_path, monkeypatch):
    assert jaxwage("cache")[1].startswith("The store is off")
    assert "Nothing would be kept" in jaxwage("warm synth")[2]
    monkeypatch.setenv("JAXWAGE_CACHE", str(tmp_path / "cache"))
    assert "'synth'" in jaxwage("warm synht")[2]
    loaded.release()
    assert jaxwage("warm synth")[0] == 0
    assert "1  synth_fit_units" in jaxwage("cache")[1]
    earlier = tmp_path / "cache/compiled/jit_f-cache"
    earlier.parent.mkdir()
    earlier.touch()
    assert ": 0 programs" in jaxwage("cache --clear")[1]
    assert not earlier.exists()


def test_labels_stay_text_in_the_csv_and_a_narrow_console_costs_nothing(tmp_path, monkeypatch):
    labels = ["=1+1", "@A1", " +x", "-1.5", -2.5, "東京"]
    (tmp_path / "own.py").write_text(
        "import jax\nfrom jaxwage.montecarlo import Study\n"
        f"study = Study(lambda key, g: {{'=x': jax.random.uniform(key) - 2}}, {{'g': {labels!a}}})"
    )
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    assert (
        cli.main(["run", str(tmp_path / "own.py"), "--replications", "3", "--out", str(tmp_path)])
        == 0
    )
    assert b"??" in console.buffer.getvalue()
    assert (tmp_path / "own.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    table = pd.read_csv(tmp_path / "own.csv")
    assert table["g"].tolist() == ["'=1+1", "'@A1", "' +x", "-1.5", "-2.5", "東京"]
    assert set(table["term"]) == {"'=x"} and table["mean"].between(-2, -1).all()
