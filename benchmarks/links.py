"""How often links are false, found or reversed, from simulated sensors to the table of edges.

    python benchmarks/links.py [PART]...

The parts are default, raw, person (which needs TMSNET_TEST_DATA), plain, published, shuffle, stress
and contrast. Prints Markdown tables. `--scale 0.1` runs a tenth as many sessions; `--seed`, others.
"""

import argparse
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import xarray as xr
from links_other_person import other_person
from links_support import LAYOUTS, LOWPASS, random_links, roi_series, session, simulate

from tmsnet.clean import clean_recording
from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity
from tmsnet.simulate import simulate_recording
from tmsnet.source import RoiOptions
from tmsnet.stats import contrast_links

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import connectivity_support

RATES = (250, 500, 1000)
DEFAULT = ConnectivityOptions(bands_hz={})  # edges do not depend on the bands
MINIMUM_NORM = RoiOptions(series="MNE")
PLAIN = RoiOptions(calibrate=False), ConnectivityOptions(bands_hz={}, withhold_copies=False)
PUBLISHED = ConnectivityOptions(
    estimator="kalman", order="schwarz", test="phase", model={"rate_hz": "native"}
)
LINK_ALPHA = 0.025  # what a run leaves for the contrast of connectivity
SHUFFLE = ConnectivityOptions(
    test="shuffle", n_surrogates=99, model={"evoked": "subtract", "decorrelate": False}
)
STRESSES = {
    "Leakage of up to 60%": {"leakage": 0.6},
    "The same, and a 25-fold burst of power in one source": {"leakage": 0.6, "burst": 4},
    "Evoked waves of 10 SD, gain SD 0.5": {"evoked": 10, "gain_sd": 0.5},
    "Evoked waves of 5 SD, gain SD 0.3, jitter 5 ms": {
        "evoked": 5,
        "gain_sd": 0.3,
        "jitter": 0.005,
    },
    "12 trials": {"n_trials": 12},
}
Edges = Callable[[str, list[dict], int], pd.DataFrame]


def header(*columns: str) -> None:
    print("\n| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def share(hits: list[bool]) -> str:
    return f"{np.mean(hits):.1%} ({sum(hits)}/{len(hits)})"


def analyse(
    series: xr.DataArray, layout: str, options: ConnectivityOptions, seed: int, **more
) -> pd.DataFrame:
    more = {"lowpass": LOWPASS, "centres": list(LAYOUTS[layout].values()), **more}
    return analyse_connectivity(series, options, seed=seed, **more).edges


def from_epochs(sfreq: float, rois: RoiOptions | None, options: ConnectivityOptions) -> Edges:
    def edges(layout: str, links: list[dict], seed: int) -> pd.DataFrame:
        epochs = simulate(session(layout, sfreq, links, seed), seed)
        if sfreq > 500 and options is PUBLISHED:
            epochs.decimate(round(sfreq / 500), verbose="error")  # as its recipe resamples
        return analyse(roi_series(epochs, layout, rois), layout, options, seed)

    return edges


def from_other_person(layout: str, links: list[dict], seed: int) -> pd.DataFrame:
    return analyse(roi_series(other_person(layout, links, seed), layout), layout, DEFAULT, seed)


def from_raw(layout: str, links: list[dict], seed: int) -> pd.DataFrame:
    options = session(layout, 1000, links, seed, artifacts="usual")
    cleaned = clean_recording(simulate_recording(options, seed=seed).raw)
    series = roi_series(cleaned.epochs, layout, rank=cleaned.rank)
    filters = {"fill_window": cleaned.fill_window, "lowpass": cleaned.epochs.info["lowpass"]}
    return analyse(series, layout, DEFAULT, seed, **filters)


def score_links(name: str, sfreq: float, edges: Edges, n_null: int, n_coupled: int, seed: int):
    """One row. Uncoupled sessions alternate between the layouts. A link must be found while on."""
    layouts = list(LAYOUTS)
    false = [not edges(layouts[i % 2], [], seed + i).empty for i in range(n_null)]
    found, extra, reversed_links, unmarked = {layout: [] for layout in layouts}, {}, [], 0
    for index, layout in enumerate(layouts, start=1):
        extra[layout] = 0
        for own_seed in seed + 1000 * index + np.arange(n_coupled):
            links = random_links(layout, own_seed)
            table = edges(layout, links, int(own_seed))
            pairs = set(zip(table["source"], table["target"], strict=True))
            for link in links:
                pair, (start, stop) = (link["source"], link["target"]), link["window_ms"]
                timely = table[(table["start_ms"] <= stop) & (table["stop_ms"] >= start)]
                found[layout].append(pair in zip(timely["source"], timely["target"], strict=True))
                reversed_links.append(pair[::-1] in pairs)
                pairs -= {pair, pair[::-1]}
            extra[layout] += len(pairs)
            plain = table[table["possible_copy_of"] == ""]
            unmarked += len(pairs & set(zip(plain["source"], plain["target"], strict=True)))
    others = ", ".join(f"{count / n_coupled:.2f}" for count in extra.values())
    others += f"; {unmarked} of {sum(extra.values())} not marked as copies"
    row(name, sfreq, share(false), *map(share, found.values()), share(reversed_links), others)


def stress(count: int, seed: int) -> None:
    header("Uncoupled ROI series with", "Any link")
    for name, settings in STRESSES.items():
        results = (
            analyse_connectivity(connectivity_support.roi_series(seed + i, **settings), lowpass=80)
            for i in range(count)
        )
        row(name, share([not result.edges.empty for result in results]))


def contrast(n_null: int, n_coupled: int, seed: int) -> None:
    """M1 → S1 at 70 to 190 ms. In both rows the S1 wave at 60 ms is twice as large with an MEP."""

    def table(strengths: tuple[float, float], mep_share: float, seed: int) -> pd.DataFrame:
        link = {"source": "M1-lh", "target": "S1-lh", "lag_ms": 12, "window_ms": (70, 190)}
        link["mep_strength"], link["strength"] = strengths
        epochs = simulate(session("neighbouring", 250, [link], seed, mep_share=mep_share), seed)
        series, labels = roi_series(epochs, "neighbouring"), epochs.metadata["condition"]
        return contrast_links(series, labels, ("mep", "no-mep"), lowpass=LOWPASS, seed=seed)

    header(
        "M1 → S1 with, without an MEP",
        "Trials",
        "Any row",
        "The link, in time",
        "Its span (ms)",
        "Another link",
    )
    cases = [((1.2, 0.1), 0.5, n_coupled), ((0.8, 0.8), 0.2, n_null)]
    for index, (strengths, mep_share, count) in enumerate(cases):
        tables = [table(strengths, mep_share, seed + 1000 * index + i) for i in range(count)]
        links = [t.query(f"measure == 'adtf' and p_corrected <= {LINK_ALPHA}") for t in tables]
        planted = "source == 'M1-lh' and target == 'S1-lh'"
        timely = "difference > 0 and start_ms <= 190 and stop_ms >= 70"
        hits = [found.query(f"{planted} and {timely}") for found in links]
        spans = [(hit["start_ms"].min(), hit["stop_ms"].max()) for hit in hits if len(hit)]
        row(
            "{}, {}".format(*strengths),
            f"{100 * mep_share:.0f}, {100 - 100 * mep_share:.0f}",
            share([len(found) > 0 for found in tables]),
            share([len(hit) > 0 for hit in hits]),
            "{:.0f} to {:.0f} (median)".format(*np.median(spans, axis=0)) if spans else "",
            share([len(found.query(f"not ({planted})")) > 0 for found in links]),
        )


def main() -> None:
    everything = ["default", "raw", "person", "plain", "published", "shuffle", "stress", "contrast"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=everything)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if "person" in arguments.parts and not os.environ.get("TMSNET_TEST_DATA"):
        parser.error("the part 'person' needs TMSNET_TEST_DATA. Set it, or name the other parts.")
    mne.set_log_level("error")
    logging.disable(logging.WARNING)

    def scaled(*counts: int) -> list[int]:
        return [max(1, round(arguments.scale * count)) for count in counts]

    def seed(block: int) -> int:
        return 10_000 * (block + 100 * arguments.seed)

    ways = [("default", rate, from_epochs(rate, None, DEFAULT), (100, 50)) for rate in RATES]
    ways += [("published", r, from_epochs(r, MINIMUM_NORM, PUBLISHED), (20, 5)) for r in RATES]
    ways += [
        ("shuffle", 250, from_epochs(250, MINIMUM_NORM, SHUFFLE), (20, 5)),
        ("raw", 1000, from_raw, (40, 10)),
        ("person", 250, from_other_person, (100, 50)),
        ("plain", 250, from_epochs(250, *PLAIN), (100, 50)),
    ]
    header(
        "Analysis",
        "Rate (Hz)",
        "Uncoupled: any link",
        "Found, distant",
        "Found, neighbouring",
        "Reversed",
        "Other links a session (distant, neighbouring)",
    )
    for block, (name, rate, edges, counts) in enumerate(ways, start=1):
        if name in arguments.parts:
            score_links(name, rate, edges, *scaled(*counts), seed(block))
    if "stress" in arguments.parts:
        stress(*scaled(40), seed(20))
    if "contrast" in arguments.parts:
        contrast(*scaled(100, 50), seed(21))


if __name__ == "__main__":
    main()
