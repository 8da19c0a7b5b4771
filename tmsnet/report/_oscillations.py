"""What the reports of a recording and of a study say of power and phase consistency."""

from collections.abc import Iterator, Sequence

import pandas as pd

from tmsnet._result import Result
from tmsnet._summary import reference_second
from tmsnet.report._page import Picture, Table
from tmsnet.report._references import Citations
from tmsnet.report._words import counted, percent, span, trials_of
from tmsnet.viz._internal import MEASURE_NAMES, place_name

_TABLE = "contrast-oscillations"
_KINDS = (
    "Evoked power is that of the average, induced power that of the trials about their average, "
    "and total power is their sum. Any wave of the TEP has evoked power, and one that varies "
    "between trials has induced power too, so neither proves a rhythm."
)
_SHOWN = ["measure", "source", "low_hz", "high_hz", "start_ms", "stop_ms", "difference", "unit"]
_MEASURED = (
    "Total, evoked and induced power and the pairwise phase consistency were corrected for the "
    "number of trials, and left out within two SD of a wavelet's envelope from the pulse and from "
    "the ends of the trials."
)
GROUP_METHOD = (
    f"Oscillations were measured with Morlet wavelets on equal numbers of trials. {_MEASURED} "
    "They were contrasted by the summed t of clusters over time and frequency, total and induced "
    "power in dB against the baseline, as a family of tests with an error rate of its own."
)


def oscillation_findings(result: Result) -> Iterator[str]:
    if (table := result.tables.get(_TABLE)) is None:
        return
    if table.empty:
        yield "The conditions' oscillations do not differ significantly."
    for _, rows in reference_second(result, table).groupby(["first", "second"], sort=False):
        row = rows.to_dict("records")[0]
        yield (
            f"In {trials_of(row['first'])}, against {trials_of(row['second'])}, "
            f"{MEASURE_NAMES[row['measure']].lower()} {place_name(row)} is "
            f"{'higher' if row['difference'] > 0 else 'lower'}, in a cluster within "
            f"{span([row['low_hz'], row['high_hz']], 'Hz')} and "
            f"{span([row['start_ms'], row['stop_ms']])} (corrected p = {row['p_corrected']:.2g}). "
            f"The oscillations have {counted(len(rows), 'significant cluster')} in all."
        )


def oscillation_blocks(result: Result, pictures: Sequence[Picture]) -> list:
    if result.oscillations is None:
        return []
    blocks: list = [_KINDS, *pictures]
    if (table := result.tables.get(_TABLE)) is not None:
        blocks.append(_clusters(reference_second(result, table), ["first", "second"]))
    return blocks


def group_oscillation_blocks(table: pd.DataFrame | None, contrast: str) -> list:
    """For one contrast's section, from the study's table of all."""
    if table is None or (own := table[table["contrast"] == contrast]).empty:
        return []
    if own["p_corrected"].isna().all():
        return ["Too few people have single trials for a test of oscillations."]
    return [_clusters(own[own["significant"]], ["effect_size"])]


def _clusters(table: pd.DataFrame, further: list[str]) -> Table | str:
    if table.empty:
        return "No difference of oscillations is significant, at an error rate of their own."
    rows = table.assign(measure=table["measure"].map(MEASURE_NAMES))
    caption = "Significant differences of oscillations, at an error rate of their own"
    return Table(rows[[*_SHOWN, *further, "p_corrected"]], caption, len(rows) > 15)


def time_frequency_method(result: Result) -> Iterator[str]:
    if (maps := result.time_frequency) is None:
        return
    yield (
        "Spectral perturbation (ERSP) and inter-trial coherence were computed with Morlet wavelets "
        f"of {maps.attrs['n_cycles']:g} cycles at {span(maps['freq'].values[[0, -1]], 'Hz')}, "
        f"against a baseline of {span(maps.attrs['baseline_ms'])}."
    )
    if result.measures is not None and "natural_frequency_hz" in set(result.measures["measure"]):
        searched = result.settings["tep"]["time_frequency"]["range_hz"]
        yield (
            f"The natural frequency was that of the largest ERSP within {span(searched, 'Hz')}, "
            f"around the site and over {span(maps.attrs['window_ms'])}, evoked response included."
        )
    if "ppc" in maps:
        yield _MEASURED


def oscillation_contrast_method(result: Result, cite: Citations) -> Iterator[str]:
    if _TABLE not in result.tables or (maps := result.oscillations) is None:
        return
    channels = ", at each channel" if "channel" in maps["kind"].values else ""
    yield (
        "Total and induced power (in dB against the baseline), evoked power and phase consistency "
        f"were compared around the site{channels} and at the ROIs, in "
        f"{span(maps['freq'].values[[0, -1]], 'Hz')} and {span(maps.attrs['tested_ms'])}, by "
        "permuting the trials' jackknife pseudo-values at equal trial counts. They were corrected "
        f"by clusters over time and frequency{cite('cluster')}, at an error rate of "
        f"{percent(result.details['contrast']['alpha'])} of their own."
    )
