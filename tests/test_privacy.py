import pytest

pytest.importorskip("importlinter")

from tests.privacy import breaks_privacy


@pytest.mark.parametrize(
    ("importer", "imported", "broken"),
    [
        ("jaxwage.hazard.frames._fit", "jaxwage.hazard._grid", False),
        ("jaxwage.hazard.frames._fit", "jaxwage.frames.dates", False),
        ("jaxwage.hazard.frames._fit", "jaxwage.frames._date_text", True),
        ("jaxwage.studies._parts", "jaxwage.synth.frames._single", True),
        ("jaxwage.cli", "jaxwage.montecarlo._run", True),
        ("jaxwage", "jaxwage.hazard._fit", True),
        ("jaxwage", "jaxwage._moved", False),
        ("jaxwage.cli", "jaxwage._moved", True),
        ("jaxwage.numerics.status", "jaxwage", True),
        ("jaxwage.numerics.status", "jax", False),
    ],
)
def test_the_rule_of_private_modules(importer, imported, broken):
    assert breaks_privacy(importer, imported) == broken
