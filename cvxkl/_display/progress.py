"""Progress lines for long runs."""

import time

_QUIET_SECONDS = 2.0


class Progress:
    """Prints at each tenth of the work, and more often if a tenth takes long.

    If the `total` is not known, it prints whenever the work done has doubled.
    """

    def __init__(self, name: str, total: int | None, verbose: bool) -> None:
        self._name, self._total, self._verbose, self._done = name, total, verbose, 0
        self._began = self._printed = time.perf_counter()

    def advance(self, detail: str) -> None:
        self._done += 1
        done, total = self._done, self._total
        due = 10 * done // total > 10 * (done - 1) // total if total else done.bit_count() == 1
        if due or time.perf_counter() - self._printed > _QUIET_SECONDS:
            self.say(f"{done}/{total or '?'}, {detail}")

    def say(self, text: str) -> None:
        self._printed = time.perf_counter()
        if self._verbose:
            print(f"cvxkl.{self._name}: {text} ({self._printed - self._began:.2f} s)", flush=True)
