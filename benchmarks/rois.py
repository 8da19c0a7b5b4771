"""How often the default ROIs give a link to the wrong place, with the coil at F3 or P3.

    python benchmarks/rois.py [--sessions N] [--seed S]

It needs TMSNET_TEST_DATA. N sessions go into each of the 16 kinds, at about a second each.
"""

import argparse
import logging
from functools import cache
from itertools import product

import mne
import numpy as np
import pandas as pd
from links import header, row
from rois_data import SITES, simulate

from tmsnet import source, tep
from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity, check_link_ends
from tmsnet.errors import InsufficientDataError
from tmsnet.head import make_forward, template_head
from tmsnet.head._internal import electrode_place
from tmsnet.source._internal import first_source, label_vertices, nearest_vertex, suited_set, under

OPTIONS = ConnectivityOptions(bands_hz={})  # the tests do not depend on the bands
LINKS = ("mirror", "distant", "inward", "none")
LOBES = {
    "frontal": ("frontal", "pars", "precentral", "paracentral", "anteriorcingulate"),
    "parietal": ("parietal", "supramarginal", "postcentral", "precuneus", "cingulate"),
    "occipital": ("occipital", "cuneus", "lingual", "pericalcarine"),
    "insula": ("insula",),
    "temporal": ("temporal", "bankssts", "fusiform", "entorhinal", "parahippocampal"),
}
MARKS = ["source_elsewhere", "target_elsewhere"]


@cache
def forward_model() -> mne.Forward:
    return make_forward(simulate("F3", "none", 0).epochs.info)


def lobe(point: np.ndarray) -> tuple[str, str]:
    head = template_head()
    (region,) = label_vertices(head, "desikan", np.array([nearest_vertex(head, point)]))
    return next(name for name, words in LOBES.items() if any(w in region for w in words)), region[
        -2:
    ]


def default_rois(epochs: mne.BaseEpochs, electrode: str | None) -> list[source.Roi]:
    """As a run chooses them, with `tep.site` or with nothing that shows the site."""
    head, forward, evoked = template_head(), forward_model(), epochs.average()
    stc = source.make_inverse(epochs, forward).apply(evoked.copy().crop(0))
    try:
        peaks = source.locate_peaks(stc, tep.main_peaks(evoked, epochs=epochs), head)
        peaks = source.assess_peaks(peaks, evoked, forward, epochs=epochs)
    except InsufficientDataError:
        peaks = pd.DataFrame({"peak": [], "latency_ms": []})
    point = head.mni[under(electrode_place(head, electrode, None), head)] if electrode else None
    try:
        return source.make_rois("peaks", head, stc=stc, peaks=peaks, stimulated_point=point)
    except InsufficientDataError:
        first = first_source(stc, peaks)
        return source.make_rois((first and suited_set(head.mni[first])) or "motor", head)


def session(site: str, is_named: bool, link: str, seed: int) -> dict:
    made = simulate(site, link, seed)
    rois = default_rois(made.epochs, site if is_named else None)
    roi_filter = source.make_roi_filter(made.epochs, forward_model(), rois)
    centres = {roi.name: roi.centre for roi in rois}
    found = analyse_connectivity(
        roi_filter.apply(made.epochs), OPTIONS, lowpass=80, centres=[*centres.values()], seed=seed
    )
    found = check_link_ends(found, made.epochs, forward_model(), rois, roi_filter, OPTIONS)
    links = found.changes.query("measure == 'adtf'")
    true = [lobe(end) for end in made.ends] if link != "none" else None
    ends = links[["source", "target"]].to_numpy()
    right = np.array([[lobe(centres[name]) for name in pair] == true for pair in ends], bool)
    marked = links[MARKS].ne("").any(axis=1).to_numpy()
    named = [
        np.linalg.norm(np.array(text.partition("(")[2][:-1].split(","), float) - end)
        for column, end in zip(MARKS, made.ends, strict=True)
        for text in set(links[column]) - {""}
        if true
    ]
    ongoing = found.edges.query("kind == 'ongoing'").drop_duplicates(["source", "target"])
    return {
        "site": site,
        "named": is_named,
        "link": link,
        "right": (right & ~marked).any(),
        "right but marked": (right & marked).any(),
        "wrong": (~right).any(),
        "wrong and unmarked": (~right & ~marked).any(),
        "errors": named,
        "ongoing": ongoing[MARKS].ne("").any(axis=1).tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.disable(logging.WARNING)
    kinds = list(product(SITES, (True, False), LINKS))
    table = pd.DataFrame(
        session(*kind, 100_000 * arguments.seed + 1000 * block + 3 * index)
        for block, kind in enumerate(kinds)
        for index in range(arguments.sessions)
    )
    columns = ["right", "right but marked", "wrong", "wrong and unmarked"]
    header("Sessions", *columns)
    for by in (["site", "named"], ["link", "named"]):
        for (name, is_named), part in table.groupby(by, sort=False):
            counts = (f"{part[column].sum()}/{len(part)}" for column in columns)
            row(f"{name}, site {'named' if is_named else 'unknown'}", *counts)
    errors, ongoing = table["errors"].sum(), table["ongoing"].sum()
    if errors:
        median, most = np.percentile(errors, [50, 90])
        print(f"\n{len(errors)} named places err by {median:.0f} mm (90%: {most:.0f} mm).")
    print(f"{sum(ongoing)} of {len(ongoing)} ongoing links are marked.")


if __name__ == "__main__":
    main()
