"""What a race measures, and how it is printed."""

import math
import sys
from dataclasses import dataclass, field


@dataclass
class Entry:
    name: str
    seconds: float = math.inf
    residual: float = math.nan
    note: str = ""
    value: float = math.nan


@dataclass
class Figure:
    label: str
    value: float
    least: float = -math.inf
    most: float = math.inf


@dataclass
class Race:
    title: str
    entries: list[Entry]
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def speedup(ours: Entry, *others: Entry, least: float = -math.inf) -> Figure:
    best = min(others, key=lambda entry: entry.seconds)
    timed = math.isfinite(best.seconds + ours.seconds)
    ratio = best.seconds / ours.seconds if timed else math.nan
    return Figure(f"times as fast as {best.name}", ratio, least)


def _against_target(figure: Figure) -> str:
    if math.isinf(figure.least) and math.isinf(figure.most):
        return ""
    bound = f"at least {figure.least:g}" if math.isinf(figure.most) else f"at most {figure.most:g}"
    met = "met" if figure.least <= figure.value <= figure.most else "MISSED"
    return f" (target: {bound}, {met})"


def show(race: Race, judged: bool) -> None:
    print(f"\n{race.title}")
    for entry in race.entries:
        time = f"{1e3 * entry.seconds:,.2f} ms" if math.isfinite(entry.seconds) else ""
        residual = "" if math.isnan(entry.residual) else f"residual {entry.residual:.0e}"
        print(f"  {entry.name:26}{time:>14}  {residual:16}{entry.note}".rstrip())
    for figure in race.figures:
        if math.isnan(figure.value):
            print(f"  = not measured: {figure.label}")
        else:
            target = _against_target(figure) if judged else ""
            print(f"  = {figure.value:.4g} {figure.label}{target}")
    for note in race.notes:
        print(f"  {note}")
    sys.stdout.flush()
