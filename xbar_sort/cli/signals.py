"""Ending a command in good order when a cluster's scheduler, ``kill`` or a closed terminal asks it to stop."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(SystemExit):
    """A signal ended the command. The exit code is the one that a shell would report: 128 and the signal's number."""


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `Stopped`, so that drafts are removed, locks freed and workers shut down.

    A signal that is ignored, as under ``nohup``, or that the calling program handles, is left alone.
    """
    received: list[int] = []
    usual_hook = sys.unraisablehook

    def stop(number: int, _: object) -> None:
        received.append(number)
        # Schedulers often signal both the process and its group. The second must not cut the clean-up short.
        if not _is_stopping():
            raise Stopped(128 + number)

    def signal_again(unraisable: Any) -> None:
        """Python drops an exception inside a finaliser or a C callback, of which numba's compiler has many."""
        if not isinstance(unraisable.exc_value, Stopped):
            return usual_hook(unraisable)
        timer = threading.Timer(0.05, signal.raise_signal, [received[0]])
        timer.daemon = True
        timer.start()

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _STOP_SIGNALS:
                if signal.getsignal(number) == signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, stop))
            stack.callback(setattr, sys, "unraisablehook", usual_hook)
            sys.unraisablehook = signal_again
        try:
            yield
        except Exception:
            # Compiled code may have reported the interruption as an error of its own.
            if received:
                raise Stopped(128 + received[0]) from None
            raise


def _is_stopping() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, Stopped):
        error = error.__context__
    return error is not None
