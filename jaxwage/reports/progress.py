"""Progress bars that appear only when the work turns out to be long."""

import warnings
from typing import Any

_DELAY_SECONDS = 2.0


def progress_bar(total: int, description: str, *, initial: int = 0, show: bool = True) -> Any:
    """A tqdm bar for a terminal or a notebook. Use it in `with`, and call `update(n)`."""
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(
        total=total,
        initial=initial,
        desc=description,
        disable=not show,
        delay=_DELAY_SECONDS,
        leave=False,
        dynamic_ncols=True,
    )
