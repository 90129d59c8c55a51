"""Ctrl-C and SIGTERM, as an exception that cannot get lost, so that partial output is removed.

Python raises in whatever code is running. A finaliser or a bare `except` drops the exception, and a library that is
interrupted while it loads may abort the process. So it waits for imports, and is raised again until it takes hold.
"""

import signal
import sys
import traceback
from types import FrameType
from typing import Any, Self

_RETRY_SECONDS = 0.05
_HAS_TIMER = hasattr(signal, "setitimer")


class Interrupted(SystemExit):
    """Its code is the one that shells expect: 128 and the signal's number."""


class Interrupts:
    """A context that takes over the signals, except those that whoever started the process has turned off.

    Attributes:
        status: the exit status for the signal that has come, if one has.
    """

    status: int | None = None

    def __enter__(self) -> Self:
        self._taken = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) != signal.SIG_IGN]
        for number in self._taken:
            signal.signal(number, self._receive)
        sys.unraisablehook = _report_unraisable
        return self

    def __exit__(self, *_: object) -> None:
        """Nothing is left to remove, so from now on a signal ends the process at once."""
        for number in self._taken:
            signal.signal(number, signal.SIG_DFL)
        if _HAS_TIMER:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        is_repeated, self.status = self.status is not None, 128 + number
        if is_repeated or not _HAS_TIMER:  # a user who asks twice does not want to wait
            raise Interrupted(self.status)
        signal.signal(signal.SIGALRM, self._insist)
        signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS, _RETRY_SECONDS)
        self._insist(number, frame)

    def _insist(self, _: int, frame: FrameType | None) -> None:
        if not _is_loading(frame) and not _is_cleaning_up():
            raise Interrupted(self.status)


def _report_unraisable(dropped: Any) -> None:
    if dropped.exc_type is not Interrupted:
        sys.__unraisablehook__(dropped)


def _is_loading(frame: FrameType | None) -> bool:
    """Whether a module, or a kernel's machine code, is being loaded."""
    modules = (str(caller.f_globals.get("__name__")) for caller, _ in traceback.walk_stack(frame))
    return any(module.startswith(("importlib._bootstrap", "llvmlite")) for module in modules)


def _is_cleaning_up() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, SystemExit):
        error = error.__context__
    return error is not None
