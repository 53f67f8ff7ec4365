"""Waiting for events, and doing things at the same time."""

import concurrent.futures
import threading
import time

PATIENCE_S = 30  # how long anything may take; only a failing test waits it out


def wait_until(condition, what="the condition to hold", timeout_s=PATIENCE_S):
    """Returns the first true result of condition()."""
    deadline = time.monotonic() + timeout_s
    pause_s = 0.002
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout_s} s for {what}")
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.5, 0.1)
    return result


def background(function, *args, **kwargs):
    """Calls function in a thread, and returns a Future: .result() waits, .done() does not."""
    future = concurrent.futures.Future()

    def run():
        try:
            future.set_result(function(*args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def together(function, items):
    """Calls function on every item at the same moment, and returns the results in order."""
    items = list(items)
    start = threading.Barrier(max(1, len(items)))

    def run(item):
        start.wait()
        return function(item)

    futures = [background(run, item) for item in items]
    concurrent.futures.wait(futures)
    return [future.result() for future in futures]
