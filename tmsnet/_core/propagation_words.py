"""How the terminal, the figures and the report word onsets, paths and their differences."""

from collections.abc import Mapping
from typing import Any

Row = Mapping[Any, Any]

NO_PROOF = "No path proves that one region drives another."

# By measure: what it is, its unit, and the words for more and for less of it.
_MEASURES = {
    "propagation:amplitude": ("size of the response in {source}", " µV", "larger", "smaller"),
    "propagation:onset": ("onset in {source}", " ms", "later", "earlier"),
    "propagation:strength": ("strength of the path {source} → {target}", "", "greater", "less"),
    "propagation:delay": ("delay of the path {source} → {target}", " ms", "longer", "shorter"),
    "propagation:outflow": ("response's outflow from {source}", "", "higher", "lower"),
    "propagation:inflow": ("response's inflow to {target}", "", "higher", "lower"),
}


def may_be_earlier(response: Row) -> bool:
    """Whether a response may already have been under way when the window began."""
    return bool(response["onset_low_ms"] == 0)


def onset_words(response: Row) -> str:
    return f"{'by ' if may_be_earlier(response) else ''}{response['onset_ms']:.0f} ms"


def onset_with_interval(response: Row) -> str:
    onset, low, high = (f"{response[f'onset{end}_ms']:.0f}" for end in ("", "_low", "_high"))
    if not may_be_earlier(response):
        return f"at {onset} ms ({low} to {high})"
    return f"by {onset} ms" if high == onset else f"by {onset} ms ({high} at the latest)"


def delay_length(response: Row, source: Row) -> str:
    """Of the path to a response from the one that it follows."""
    return f"{'at least ' if may_be_earlier(source) else ''}{response['delay_ms']:.0f} ms"


def is_of_propagation(difference: Row) -> bool:
    """Of a row of `contrast.tsv`."""
    return difference["measure"] in _MEASURES


def has_times(difference: Row) -> bool:
    """Sizes, onsets and paths hold for the whole window, so their rows' times say nothing."""
    return not is_of_propagation(difference) or difference["measure"].endswith("flow")


def difference_name(difference: Row) -> str:
    return _MEASURES[difference["measure"]][0].format(**difference)


def difference_label(difference: Row) -> str:
    name = difference_name(difference)
    return name[0].upper() + name[1:]


def difference_size(difference: Row) -> str:
    """As "later by 3.1 ms"."""
    _, unit, more, less = _MEASURES[difference["measure"]]
    size = float(f"{abs(difference['difference']):.2g}")
    return f"{more if difference['difference'] > 0 else less} by {size:g}{unit}"
