"""The progress bar."""

import sys
from types import TracebackType
from typing import Any, Self


class Progress:
    """A bar that shows a phase, a detail and the time left. It only ever observes a run.

    `enabled=None` turns it on in a terminal or a notebook.
    """

    def __init__(self, enabled: bool | None) -> None:
        self._bar: Any = None
        self._phase = ""
        if enabled or (enabled is None and _is_watched()):
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"
            # A bar that nobody asked for leaves nothing behind.
            keep = bool(enabled)
            self._bar = tqdm(total=1.0, bar_format=layout, smoothing=0, miniters=0, leave=keep)

    def show(self, phase: str, fraction: float, detail: str = "") -> None:
        """Report that `fraction` of `phase` is done."""
        if self._bar is None:
            return
        self._bar.set_postfix_str(detail, refresh=False)
        if phase != self._phase:
            self._phase = phase
            self._bar.set_description_str(phase, refresh=False)
            self._bar.reset()
        self._bar.update(min(max(fraction, 0.0), 1.0) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
