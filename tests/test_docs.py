"""Every Python example of the README and the docs runs."""

import os
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("default::jaxwage.JaxwageWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share one namespace, and start from JAX's defaults as a reader does."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.numpy_rank_promotion("allow"):
            for number, code in enumerate(examples(page), start=1):
                if code.startswith("# needs: JAXWAGE_DATA") and not os.environ.get("JAXWAGE_DATA"):
                    pytest.skip("JAXWAGE_DATA is not set")
                exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)
