"""A line on the terminal that says what a long run is doing, and is wiped when the run ends."""

import sys
import time

_QUIET_SECONDS = 2.0


class StatusLine:
    """Shows nothing in a short run, nor if standard error is a file or a pipe."""

    def __init__(self, name: str) -> None:
        self._name, self._began, self._width = name, time.perf_counter(), 0

    def show(self, text: str) -> None:
        seconds = time.perf_counter() - self._began
        if seconds >= _QUIET_SECONDS and sys.stderr and sys.stderr.isatty():
            self._write(f"cvxkl.{self._name}: {text} ({seconds:.0f} s)"[:79], "")

    def wipe(self) -> None:
        if self._width:
            self._write("", "\r")

    def _write(self, line: str, end: str) -> None:
        print("\r" + line.ljust(self._width), end=end, file=sys.stderr, flush=True)
        self._width = len(line)
