"""Progress lines for long runs."""

import time

_QUIET_SECONDS = 2.0


class Progress:
    """Prints at each tenth of the work, and more often if a tenth takes long."""

    def __init__(self, name: str, total: int, verbose: bool) -> None:
        self._name, self._total, self._verbose, self._done = name, total, verbose, 0
        self._began = self._printed = time.perf_counter()

    def advance(self, detail: str) -> None:
        self._done += 1
        new_tenth = 10 * self._done // self._total > 10 * (self._done - 1) // self._total
        if new_tenth or time.perf_counter() - self._printed > _QUIET_SECONDS:
            self.say(f"{self._done}/{self._total}, {detail}")

    def say(self, text: str) -> None:
        self._printed = time.perf_counter()
        if self._verbose:
            print(f"cvxkl.{self._name}: {text} ({self._printed - self._began:.2f} s)", flush=True)
