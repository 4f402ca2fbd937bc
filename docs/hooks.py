"""Bring the README, the contributors' guide and the notebooks into the site."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    outside = {"index.md": ROOT / "README.md", "CONTRIBUTING.md": ROOT / "CONTRIBUTING.md"}
    outside |= {f"notebooks/{path.name}": path for path in ROOT.glob("notebooks/*.ipynb")}
    for name, path in outside.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, where the pages lie one folder down."""
    return markdown.replace("](docs/", "](").replace("](../", "](")
