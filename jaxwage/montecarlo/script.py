"""Reading a study from a user's Python file."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxwage.errors import InputError, JaxwageError
from jaxwage.montecarlo._study import Study


@contextmanager
def study_from(file: Path) -> Iterator[Study]:
    """Load a user's study. What its code raises, now or later, is reported with its line."""
    if not file.is_file():
        raise InputError(f"There is no file {file}. For a ready-made study use `jaxwage study`.")
    path = file.resolve()
    sys.path.insert(0, str(path.parent))
    try:
        found = runpy.run_path(str(path), run_name="__study__").get("study")
        if not isinstance(found, Study):
            raise InputError(f"{file} must define `study = montecarlo.Study(replicate, ...)`.")
        yield found
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        if not lines and not isinstance(error, SyntaxError):
            raise
        where = f"{file}, line {lines[-1]}" if lines else file
        kind = "" if isinstance(error, JaxwageError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error
    finally:
        sys.path.remove(str(path.parent))
