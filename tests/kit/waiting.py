"""Polling with a deadline, in place of sleeping and hoping."""

import time


def eventually(probe, what=None, *, timeout=60.0, ignore=()):
    """Calls `probe` until it returns something true, and returns that.

    A failed assertion in the probe, or an exception listed in `ignore`, counts as "not yet".
    """
    deadline = time.monotonic() + timeout
    pause = 0.01
    while True:
        cause = None
        try:
            if last := probe():
                return last
        except (AssertionError, *ignore) as error:
            last = cause = error
        if time.monotonic() >= deadline:
            raise AssertionError(f"waited {timeout:g} s for {what or probe.__qualname__}; last: {last!r}") from cause
        time.sleep(pause)
        pause = min(pause * 1.5, 0.25)
