"""Progress bars that appear only when the work turns out to be long, and word of compilations."""

import threading
import time
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY_SECONDS = 2.0
_COMPILING_DELAY_SECONDS = 1.0
_bars: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def progress_bar(total: int, description: str, *, initial: int = 0, show: bool = True) -> Any:
    """A tqdm bar for a terminal or a notebook. Use it in `with`, and call `update(n)`."""
    bar = _tqdm(
        total=total, initial=initial, desc=description, disable=not show, delay=_DELAY_SECONDS
    )
    _bars[id(bar)] = bar
    return bar


def bar_is_open() -> bool:
    """Whether some work has asked to show its progress."""
    return bool(_open_bars())


def _open_bars() -> list[Any]:
    return [bar for ref in _bars.valuerefs() if (bar := ref()) is not None and not bar.disable]


def _tqdm(**options: Any) -> Any:
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(leave=False, dynamic_ncols=True, **options)


class _Notice:
    """One line for all the compilations under way. Those that follow each other count as one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._first = self._began = self._ended = -_COMPILING_DELAY_SECONDS
        self._timer: threading.Timer | None = None
        self._line: Any = None

    def begin(self, text: str | None) -> None:
        with self._lock:
            self._running += 1
            if self._running > 1:
                return
            self._began = time.monotonic()
            if self._began > self._ended + _COMPILING_DELAY_SECONDS / 2:
                self._first = self._began
            if text is not None:
                delay = self._first + _COMPILING_DELAY_SECONDS - self._began
                self._timer = threading.Timer(max(delay, 0.2), self._show, [text])
                self._timer.daemon = True
                self._timer.start()

    def _show(self, text: str) -> None:
        with self._lock:
            if self._timer is threading.current_thread():
                # On the line of any bar, which draws itself again at its next step.
                self._line = _tqdm(desc=text, bar_format="{desc}", position=0)

    def end(self) -> None:
        with self._lock:
            self._running -= 1
            if self._running:
                return
            self._ended = time.monotonic()
            if self._timer is not None:
                self._timer.cancel()
            if self._line is not None:
                self._line.close()
            self._timer = self._line = None
            for bar in _open_bars():
                # The bar's clock stood still, so that its estimate is of the work alone.
                pause = max(min(self._ended - self._began, time.time() - bar.last_print_t), 0)
                bar.start_t += pause
                bar.last_print_t += pause


_notice = _Notice()


@contextmanager
def compiling(title: str, *, kept: bool, show: bool = True) -> Iterator[None]:
    """Say that a program is being compiled, if that takes long, and stop the bars' clocks."""
    ending = "Later calls will reuse it." if kept else "It is not stored: see `jaxwage cache`."
    _notice.begin(f"Compiling {title}. {ending}" if show else None)
    try:
        yield
    finally:
        _notice.end()
