"""How often a change from the baseline is false or found, on real resting EEG.

    python benchmarks/changes.py [PART]...

The parts are null, rise, fall, curve, nuisance, motor and raw. All need
TMSNET_TEST_DATA. `--scale 0.1` runs a tenth as many analyses; `--seed`, others.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import replace

import mne
import pandas as pd
from changes_data import Added, Session, recording, rois, trials
from links import header, row
from resting_eeg import PEOPLE

from tmsnet.clean import clean_recording
from tmsnet.connectivity import ConnectivityOptions, ConnectivityResult, analyse_connectivity
from tmsnet.head import make_forward
from tmsnet.source import make_roi_filter

OPTIONS = ConnectivityOptions(bands_hz={})  # the tests do not depend on the bands
RISE = Added(rise=0.8, steady=0.8, response=True)
FALL = Added(fall=0.8, steady=0.8, response=True)
NUISANCES = {
    "An evoked response": Added(response=True),
    "One source, twice the amplitude": Added(power="source", gain=2),
    "One source, half the amplitude": Added(power="source", gain=0.5),
    "All EEG, 1.5 times the amplitude": Added(power="eeg", gain=1.5),
    "Alpha, 0.4 times the amplitude": Added(power="alpha", gain=0.4),
    "A steady link's sender, 1.5 times the amplitude": Added(steady=0.8, power="sender", gain=1.5),
}
Analysis = Callable[[Session, Added], ConnectivityResult]


def analyse(
    epochs: mne.BaseEpochs,
    session: Session,
    rank: int | None = None,
    fill_window: tuple[float, float] | None = None,
) -> ConnectivityResult:
    regions = rois(session.layout)
    roi_filter = make_roi_filter(epochs, make_forward(epochs.info), regions, rank=rank)
    return analyse_connectivity(
        roi_filter.apply(epochs),
        OPTIONS,
        lowpass=80,
        fill_window=fill_window,
        centres=[roi.centre for roi in regions],
        seed=session.seed,
    )


def from_trials(session: Session, added: Added) -> ConnectivityResult:
    return analyse(trials(session, added), session)


def from_raw(session: Session, added: Added) -> ConnectivityResult:
    cleaned = clean_recording(recording(session, added))
    return analyse(cleaned.epochs, session, rank=cleaned.rank, fill_window=cleaned.fill_window)


def score(session: Session, added: Added, found: ConnectivityResult) -> dict:
    def pairs(table: pd.DataFrame) -> set:
        return set(zip(table["source"], table["target"], strict=True))

    links, (start, stop) = found.changes.query("measure == 'adtf'"), session.window_ms
    planted, steady = tuple(session.ends[:2]), tuple(session.ends[2:])
    timely = links[(links["start_ms"] <= stop) & (links["stop_ms"] >= start)]
    right = timely[(timely["difference"] > 0) == (added.fall == 0)]
    evoked = pairs(found.edges.query("kind == 'evoked'"))
    return {
        "person": session.person,
        "layout": session.layout,
        "any link": len(found.edges) > 0,
        "any change": len(found.changes) > 0,
        "found": planted in pairs(right),
        "reversed": planted[::-1] in pairs(links),
        "steady seen": steady in pairs(found.edges),
        "steady called evoked": steady in evoked,
        "others": len((evoked if added.rise else pairs(links)) - {planted}),
    }


def run(
    name: str,
    added: Added,
    seeds: range,
    analysis: Analysis = from_trials,
    layouts: tuple[str, ...] = ("distant", "neighbouring"),
) -> None:
    """One row. Half the analyses have 60 trials and half 100; raw recordings have 60."""
    sessions = [Session(s, layouts[s % len(layouts)], 100 if s // 10 % 2 else 60) for s in seeds]
    table = pd.DataFrame([score(s, added, analysis(s, added)) for s in sessions])

    def count(column: str, by: str | None = None) -> str:
        parts = [part for _, part in table.groupby(by)] if by else [table]
        return ", ".join(f"{part[column].sum()}/{len(part)}" for part in parts)

    is_planted = added.rise or added.fall
    main = "found" if is_planted else "any change"
    row(
        name,
        count("any link"),
        count("any change"),
        *((count("found"), count("reversed")) if is_planted else ("", "")),
        *((count("steady seen"), count("steady called evoked")) if added.steady else ("", "")),
        f"{table['others'].mean():.2f}",
        count(main, "layout"),
        count(main, "person"),
    )


def main() -> None:
    everything = ["null", "rise", "fall", "curve", "nuisance", "motor", "raw"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=everything)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.disable(logging.WARNING)

    nothing = Added(size_nam=0)
    cases: list[tuple] = [
        ("null", "Nothing", nothing, 100),
        ("rise", "A rise to 0.8", RISE, 100),
        ("fall", "A fall from 0.8", FALL, 40),
        *(("curve", f"A rise to {s}", replace(RISE, rise=s), 20) for s in (0.3, 0.5, 1.2)),
        *(("curve", f"A fall from {s}", replace(FALL, fall=s), 20) for s in (0.3, 0.5, 1.2)),
        *(("curve", f"A rise to 0.8, {n} nA·m", replace(RISE, size_nam=n), 20) for n in (40, 80)),
        *(("nuisance", name, added, 20) for name, added in NUISANCES.items()),
        ("motor", "Nothing, 8 motor ROIs", nothing, 20, from_trials, ("motor",)),
        ("motor", "A rise to 0.8, 8 motor ROIs", RISE, 20, from_trials, ("motor",)),
        ("raw", "Artifacts and a response, cleaned", Added(response=True), 20, from_raw),
        ("raw", "Artifacts and a rise to 0.8, cleaned", RISE, 20, from_raw),
    ]
    header(
        "Added", "Any link", "Any change", "Found", "Reversed", "Steady link seen",
        "Called evoked", "Other changed links", "Found, or any change: by layout",
        f"By person ({', '.join(PEOPLE)})",
    )  # fmt: skip
    for block, (part, name, added, count, *how) in enumerate(cases, start=1):
        if part in arguments.parts:
            first = 1000 * (block + 100 * arguments.seed)
            run(name, added, range(first, first + max(1, round(arguments.scale * count))), *how)


if __name__ == "__main__":
    main()
