"""Polling with a deadline, in place of sleeping and hoping."""

import time


def eventually(probe, what=None, *, timeout=60.0, ignore=(), pause=0.25):
    """Calls `probe` until it returns something true, and returns that.

    A failed assertion in the probe, or an exception listed in `ignore`, counts as "not yet".
    `pause` is the longest time between two calls.
    """
    deadline = time.monotonic() + timeout
    next_pause = min(0.01, pause)
    while True:
        cause = None
        try:
            if last := probe():
                return last
        except (AssertionError, *ignore) as error:
            last = cause = error
        if time.monotonic() >= deadline:
            raise AssertionError(f"waited {timeout:g} s for {what or probe.__qualname__}; last: {last!r}") from cause
        time.sleep(next_pause)
        next_pause = min(next_pause * 1.5, pause)
