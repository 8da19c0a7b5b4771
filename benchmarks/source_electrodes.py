"""How far faulty electrodes move the source maxima, and which of them cleaning finds.

    TMSNET_TEST_DATA=... python benchmarks/source_electrodes.py [--sessions N] [--no-visual]

The sessions of `source_electrodes_data.py` are inverted on the template, uncleaned, half as trials
and half as lone averages. N, a multiple of 12, is their number for each cap.
"""

import argparse
import logging
from collections.abc import Iterator
from itertools import product

import mne
import numpy as np
import pandas as pd
import source_electrodes_data as data
import source_people as people

from tmsnet import io
from tmsnet.clean import CleanOptions, clean_recording
from tmsnet.head import make_forward, template_head
from tmsnet.source import SourceOptions, assess_peaks, locate_peaks, make_inverse
from tmsnet.source._internal import UNPLACED

CAPS = (32, 64, 128, 256)
PEAKS = pd.DataFrame({"peak": "", "latency_ms": 1e3 * data.LATENCIES_S})
# Only the search for bad channels: the sessions have no pulse.
CHANNELS_ONLY = CleanOptions(recipe="none", channels={"threshold": 4})
UNDER_CZ, UNDER_MM = (0, -15, 70), 35
VISUAL_AREAS = ("BA17", "BA18", "BA19", "BA20", "BA37")
POSTERIOR_MM = -55


def maxima(inst, forward, peaks, options=None, rank=None):
    evoked = inst if isinstance(inst, mne.Evoked) else inst.average()
    inverse = make_inverse(inst, forward, options, rank=rank)
    return locate_peaks(inverse.apply(evoked.copy().crop(0.04, 0.26)), peaks, template_head())


def errors(session: data.Session, lone: bool, forward: mne.Forward) -> Iterator[pd.DataFrame]:
    mni = template_head().mni
    for label, epochs in (("sound", session.sound), ("faulty", session.faulty)):
        evoked = epochs.average()
        inst, trials = (evoked, None) if lone else (epochs, epochs)
        tables = {label: assess_peaks(maxima(inst, forward, PEAKS), evoked, forward, epochs=trials)}
        if label == "faulty":
            tables["faulty, snr = 3"] = maxima(inst, forward, PEAKS, SourceOptions(snr=3))
        for name, table in tables.items():
            error = np.linalg.norm(mni[table["vertex"]] - mni[session.vertices], axis=1)
            yield table.assign(electrodes=name, error=error)


def verdicts(session: data.Session, fault: str) -> pd.DataFrame:
    """The resting EEG has faults of its own, so only a change from its own verdict counts."""
    found = clean_recording(session.faulty, CHANNELS_ONLY).channels["reason"]
    own = clean_recording(session.ongoing, CHANNELS_ONLY).channels["reason"] != ""
    gains = session.gains
    kinds = {
        "sound": gains == 1,
        "bridged": np.isnan(gains),
        f"{fault}: below -0.3": gains < -0.3,
        f"{fault}: above 2": gains > 2,
    }
    kind = np.select(list(kinds.values()), list(kinds), f"{fault}: -0.3 to 2")
    return pd.DataFrame({"kind": kind, "marked": 100 * (found != "")})[~own]


def sessions(n_channels: int, count: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame | None]]:
    """Each session's peaks, and its channels if it has trials."""
    (heads, resting), rng = people.GROUPS["measurement"], np.random.default_rng(n_channels)
    files = [name + run for name in resting for run in ("R01", "R02")]
    designs = list(product((False, True), (False, True), data.FAULTS))
    forward = make_forward(data.cap_info(n_channels))
    for lone, deep, fault in designs * (count // len(designs)):
        head, file = str(rng.choice(heads)), str(rng.choice(files))
        session = data.session(head, file, n_channels, deep, fault, rng)
        labels = {"channels": n_channels, "depth": "deep" if deep else "shallow", "lone": lone}
        peaks = pd.concat(errors(session, lone, forward)).assign(**labels)
        yield peaks, None if lone else verdicts(session, fault).assign(**labels)


def summarise(results: list[tuple[pd.DataFrame, pd.DataFrame | None]]) -> None:
    peaks, channels = zip(*results, strict=True)
    table = pd.concat(peaks, ignore_index=True)
    table["held"] = 100 * (table["error"] <= table["radius90_mm"])
    table["unplaced"] = 100 * table["fit"].isin(UNPLACED)
    assessed = table.dropna(subset="radius90_mm")
    for by in (["channels", "depth"], ["channels"], ["depth"], ["lone"]):
        print("Median error (mm)", table.pivot_table("error", by, "electrodes", "median").round(1))
        print(assessed.pivot_table(["held", "unplaced"], by, "electrodes").round(), end="\n\n")
    judged = pd.concat(channels, ignore_index=True)
    marked = judged.pivot_table("marked", "kind", "channels", margins=True)
    print("Marked as bad (%)", marked.round(1), judged["kind"].value_counts(), sep="\n")


def visual_study() -> None:
    """N1 is taken at the largest GMFP from 90 to 150 ms, and at 120 ms."""
    rows, forward = [], None
    for file, recipe in product(
        sorted((people.CASES / "visual-study").glob("*-epo.fif")), ("none", "auto")
    ):
        options = CleanOptions(recipe=recipe, fill={"window_ms": "none"})
        cleaned = clean_recording(io.read_recording(file), options)
        forward = forward or make_forward(cleaned.evoked.info)
        around = cleaned.evoked.copy().crop(0.09, 0.15)
        latencies = [1e3 * around.times[around.data.std(axis=0).argmax()], 120, 250]
        peaks = pd.DataFrame({"peak": ["N1", "120 ms", "250 ms"], "latency_ms": latencies})
        marked = cleaned.channels.set_index("name").at["Cz", "status"] == "bad"
        for snr in ("auto", 3) if recipe == "none" else ("auto",):
            table = maxima(cleaned.epochs, forward, peaks, SourceOptions(snr=snr), cleaned.rank)
            rows.append(table.assign(recipe=recipe, snr=str(snr), cz_marked=marked))
    table = pd.concat(rows)
    apart = np.linalg.norm(table[["mni_x", "mni_y", "mni_z"]].to_numpy() - UNDER_CZ, axis=1)
    table = table.assign(
        under_cz=apart < UNDER_MM,
        visual=table["brodmann"].str[:-3].isin(VISUAL_AREAS),
        posterior=table["mni_y"] < POSTERIOR_MM,
    )
    counted = ["cz_marked", "under_cz", "visual", "posterior"]
    print("People of 16", table.groupby(["peak", "recipe", "snr"])[counted].sum(), sep="\n")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    mne.set_log_level("error")
    parser = argparse.ArgumentParser()
    parser.add_argument("--sessions", type=int, default=24)
    parser.add_argument("--no-visual", action="store_true")
    arguments = parser.parse_args()
    if not arguments.no_visual:
        visual_study()
    if arguments.sessions:
        summarise([one for cap in CAPS for one in sessions(cap, arguments.sessions)])
