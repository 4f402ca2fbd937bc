import numpy as np
import pandas as pd
import pytest

from jaxwage import cli, studies
from jaxwage.errors import InputError

# Per cent rejected at the 5% level in independent NumPy simulations, at n = 50 and n = 500.
ORDINARY = {
    "normal": (15.6, 8.5),
    "percentile": (15.4, 8.5),
    "basic": (16.7, 8.9),
    "basic_symmetric": (16.0, 8.7),
    "studentized": (7.2, 6.7),
    "studentized_symmetric": (10.0, 7.1),
}
UNDER_THE_NULL = {
    "basic": (10.4,),
    "basic_symmetric": (11.9,),
    "studentized": (10.4,),
    "studentized_symmetric": (11.8,),
}


@pytest.mark.parametrize(
    ("settings", "replications", "expected", "their_error"),
    [
        (["under_null=False"], 10_000, ORDINARY, 0.1),
        (["under_null=True", "sizes=50"], 4000, UNDER_THE_NULL, 0.3),
    ],
)
def test_the_main_job(tmp_path, capsys, settings, replications, expected, their_error):
    options = [word for setting in settings for word in ("--set", setting)]
    command = ["study", "bootstrap-size", "--replications", str(replications), *options]
    assert cli.main([*command, "--out", str(tmp_path)]) == 0
    assert "studentized_symmetric" in capsys.readouterr().out
    assert (tmp_path / "bootstrap-size.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(tmp_path / "bootstrap-size.csv").query("alpha == 0.05")
    assert not table["failed"].any()
    for method, rates in expected.items():
        rows = table[table["method"] == method]
        error = np.hypot(100 * rows["mc_error"], their_error)
        assert len(rows) == len(rates)
        assert (abs(100 * rows["rejection_rate"] - np.array(rates)) < 3 * error).all(), method


def test_bad_options_are_named():
    with pytest.raises(InputError, match="sizes=1"):
        studies.bootstrap_size(sizes=[1])
    with pytest.raises(InputError, match="order 5"):
        studies.bootstrap_size(index="ge(5)")
    with pytest.raises(InputError, match="under_null"):
        studies.bootstrap_size(under_null=["yes"])
