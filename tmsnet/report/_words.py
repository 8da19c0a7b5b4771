"""Numbers and lists as they are written in a sentence."""

from collections.abc import Iterable, Sequence

_CONDITIONS = {"all": "all trials", "mep": "MEP trials", "no-mep": "trials without an MEP"}
_CONDITIONS |= {"large-mep": "trials with a large MEP", "small-mep": "trials with a small MEP"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object]) -> str:
    """ "a, b and c"."""
    *most, last = map(str, items)
    return f"{', '.join(most)} and {last}" if most else last


def signed(value: float) -> str:
    return f"{round(value, 1) + 0:g}".replace("-", "−")


def span(ends: Sequence[float], unit: str = "ms") -> str:
    low, high = map(signed, ends)
    if low == high:
        return f"{low} {unit}"
    return f"{low}{'–' if ends[0] >= 0 else ' to '}{high} {unit}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def trials_of(condition: str) -> str:
    return _CONDITIONS.get(condition, f"'{condition}' trials")
