"""Whether the outflow of induced coupling favours quiet or collinear ROIs, on real resting EEG.

    python benchmarks/outflow.py [--sessions N] [--seed S]

It needs TMSNET_TEST_DATA. Four ROIs get a source. The others are quiet, with only the real EEG.
"""

import argparse
import logging
from functools import cache
from itertools import product

import mne
import numpy as np
import pandas as pd
from changes_data import Added, Session, rois, trials
from links import header, row

from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity
from tmsnet.head import make_forward, template_head
from tmsnet.io import standard_montage
from tmsnet.source import Roi, make_roi_filter
from tmsnet.source._internal import sphere

OPTIONS = ConnectivityOptions(bands_hz={}, test="none", baseline_ms="none")
LAYOUTS = {
    "5 distant": ("distant", False),
    "5 neighbouring": ("neighbouring", False),
    "8 motor": ("motor", False),
    "5 distant, 2 doubled": ("distant", True),
}


@cache
def forward_model(channels: tuple[str, ...]) -> mne.Forward:
    return make_forward(mne.create_info(list(channels), 250, "eeg").set_montage(standard_montage()))


def beside(roi: Roi) -> Roi:
    """A sphere 8 mm away, whose series is nearly the same."""
    return sphere(
        f"{roi.name}-2", roi.centre * (1 - 8 / np.linalg.norm(roi.centre)), 10, template_head()
    )


def leaders(session: Session, added: Added, doubled: bool) -> dict:
    epochs, regions = trials(session, added), rois(session.layout)
    if doubled:
        regions = [*regions, *(beside(roi) for roi in regions if roi.name in session.ends[2:])]
    series = make_roi_filter(epochs, forward_model(tuple(epochs.ch_names)), regions).apply(epochs)
    flow = analyse_connectivity(series, OPTIONS, lowpass=80).flow
    outflow = flow[flow["time_ms"].between(*session.window_ms)].groupby("roi")["outflow"].mean()
    ongoing = (series - series.mean("trial")).stack(sample=["trial", "time"]).to_pandas().T
    # The variance inflation factor: how well the other series explain each one at zero lag.
    inflation = pd.Series(np.diag(np.linalg.inv(ongoing.corr())), ongoing.columns)
    leader = outflow.idxmax()
    return {
        "the sender": leader == session.ends[0],
        "a quiet ROI": leader.removesuffix("-2") not in session.ends,
        "the smallest series": leader == ongoing.std().idxmin(),
        "the most collinear": leader == inflation.idxmax(),
        "largest": outflow.max() / outflow.median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.disable(logging.WARNING)
    header(
        "ROIs", "Link", "Led by the sender", "A quiet ROI", "The smallest series",
        "The most collinear", "Largest outflow over the median",
    )  # fmt: skip
    for block, (name, rise) in enumerate(product(LAYOUTS, (0, 0.8))):
        first, (layout, doubled) = 100_000 * arguments.seed + 1000 * block, LAYOUTS[name]
        seeds = range(first, first + arguments.sessions)
        sessions = [Session(seed, layout, 100 if seed // 10 % 2 else 60) for seed in seeds]
        table = pd.DataFrame(leaders(s, Added(rise, response=True), doubled) for s in sessions)
        counts = (f"{n}/{len(table)}" for n in table.iloc[:, :4].sum())
        row(name, str(rise), *counts, f"{table['largest'].mean():.1f}")


if __name__ == "__main__":
    main()
