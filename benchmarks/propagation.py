"""Where the response went: real rats, and a simulated response over real resting EEG.

    python benchmarks/propagation.py [PART ...] [--scale 1] [--seed 2000]

Parts: rats, main, curves, nulls, routes, auto, contrast, studies. `propagation_data.py` has the
simulation. Sessions go from the sensors to the tables through the template head with standard
electrodes. The stimulated point is not given unless a row says so.
"""

import argparse
import logging
from functools import cache

import mne
import numpy as np
import pandas as pd
import xarray as xr
from propagation_data import LOWPASS_HZ, Response, Session, recording, rois, trials
from resting_eeg import cases
from scipy.io import loadmat

from tmsnet.clean import clean_recording
from tmsnet.connectivity import (
    PropagationOptions,
    PropagationResult,
    analyse_propagation,
    analyse_source_propagation,
)
from tmsnet.connectivity._internal import ResponseMeasures
from tmsnet.group._families import FAMILIES
from tmsnet.group._propagation import among_most_people, response_sheet
from tmsnet.group._stacks import Stack
from tmsnet.head import make_forward
from tmsnet.source import make_roi_filter
from tmsnet.stats import contrast_propagation, group_contrast

OPTIONS = PropagationOptions(bands_hz={})
EARLY_MS = 15, 60
POINT_ERROR_MM = 3  # SD, on each axis
PAIR = "mep", "no-mep"
SHARE_IN_A_RUN = 0.2  # of a contrast's alpha
_forwards: dict[tuple[str, ...], mne.Forward] = {}


def rats(_: range) -> None:
    print("| Rat | Trials | Leads the outflow | Over the next | Its strongest targets |")
    print("| --- " * 5 + "|")
    for file in sorted((cases() / "rat-whisker").glob("*.mat")):
        data = loadmat(file)["data"].T
        names = [f"e{number + 1}" for number in range(data.shape[1])]
        coords = {"roi": names, "time": (np.arange(data.shape[2]) - 200) / 2000}
        series = xr.DataArray(data, coords, ("trial", "roi", "time"))
        result = analyse_propagation(series, PropagationOptions(window_ms=(4, 60)))
        outflow = early_outflow(result, (5, 25)).sort_values(ascending=False)
        links = result.dataset["adtf"].sel(condition="all", band="broadband")
        links = links.sel(time=slice(0.005, 0.025), source=outflow.index[0]).mean("time")
        targets = links.to_series().drop(outflow.index[0]).nlargest(3).index
        lead = f"{outflow.index[0]} | {outflow.iloc[0] / outflow.iloc[1]:.1f} times"
        print(f"| {file.stem} | {len(data)} | {lead} | {', '.join(targets)} |")


def early_outflow(result: PropagationResult, window_ms: tuple[float, float]) -> pd.Series:
    flow = result.flow.query("condition == 'all' and band == 'broadband'")
    return flow[flow["time_ms"].between(*window_ms)].groupby("roi")["outflow"].mean()


def forward(info: mne.Info) -> mne.Forward:
    names = tuple(info.ch_names)
    if names not in _forwards:
        _forwards[names] = make_forward(info)
    return _forwards[names]


def analyse(session: Session, route: str = "trials") -> tuple[PropagationResult, Response]:
    regions, more = rois(session.layout), {}
    if route == "auto":
        raw, planted = recording(session)
        cleaned = clean_recording(raw)
        data, more = cleaned.epochs, {"rank": cleaned.rank, "fill_window": cleaned.fill_window}
    else:
        data, planted = trials(session)
    if route == "series":
        series = make_roi_filter(data, forward(data.info), regions).apply(data)
        return analyse_propagation(series, OPTIONS, lowpass=LOWPASS_HZ), planted
    if route == "point":
        centre = next(roi.centre for roi in regions if roi.name == session.regions[0])
        error = np.random.default_rng(session.seed).normal(0, POINT_ERROR_MM, 3)
        more = {"stimulated_point": centre + error}
    if route == "conditions":
        more = {"conditions": np.where(planted.mep, *PAIR)}
    data = data.average() if route == "average" else data
    return analyse_source_propagation(data, forward(data.info), regions, OPTIONS, **more), planted


@cache
def score(session: Session, route: str) -> dict:
    result, planted = analyse(session, route)
    truth, (origin, near, far, _) = planted.onsets_ms(), session.regions
    regions = result.regions.query("reached").set_index("roi")
    targets = [name for name in (near, far) if name in truth]
    found = regions.loc[regions.index.intersection(targets)]
    true_ms = found.index.map(truth)
    by_trials = result.responses.query("evidence == 'trials'")
    relayed = ((by_trials["follows"] == near) & (by_trials["roi"] == far)).any()
    return {
        "origin": origin in regions.index,
        "targets": [name in found.index for name in targets],
        "errors": np.abs(found["onset_ms"] - true_ms).tolist(),
        "held": ((found["onset_low_ms"] <= true_ms) & (true_ms <= found["onset_high_ms"])).tolist(),
        "false": bool(set(regions.index) - set(truth)),
        "leads": early_outflow(result, EARLY_MS).idxmax() == origin,
        "paths": [name in result.paths["target"].to_numpy() for name in targets],
        "by trials": [name in by_trials["roi"].to_numpy() for name in targets],
        "chains": [relayed] if session.is_chain else [],
        "forks": [] if session.is_chain else [relayed],
        "sensory": (
            by_trials["onset_ms"] > max(truth.get(n, 0) for n in (origin, near, far)) + 8
        ).any(),
        "outside": (result.responses["roi"] == "").any(),
    }


def scores(seeds: range, route: str = "trials", **kinds) -> pd.DataFrame:
    return pd.DataFrame([score(Session(seed, **kinds), route) for seed in seeds])


def share(column: pd.Series) -> str:
    values = column.explode().dropna().astype(bool)
    return f"{values.sum()} of {len(values)}"


def shares(tallies: list[list[bool]]) -> str:
    return " | ".join(share(column) for _, column in pd.DataFrame(tallies).items())


def header(first: str) -> None:
    columns = "Origin reached", "Targets reached", "Onset error, median and 90th percentile (ms)"
    columns += "Interval holds", "Sessions with a false region", "Origin leads"
    print("\n| " + " | ".join([first, *columns]) + " |\n" + "| --- " * (len(columns) + 1) + "|")


def row(name: str, table: pd.DataFrame) -> None:
    errors = table["errors"].explode().dropna().astype(float)
    error = "{:.1f}, {:.1f}".format(*errors.quantile([0.5, 0.9])) if len(errors) else ""
    cells = [share(table["origin"]), share(table["targets"]), error]
    cells += [share(table[key]) for key in ("held", "false", "leads")]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(seeds: range) -> None:
    header("ROIs")
    distant = scores(seeds)
    row("Distant", distant)
    sessions = [Session(seed) for seed in seeds]
    for key in ("site", "head"):
        for value, part in distant.groupby(np.array([getattr(s, key) for s in sessions])):
            row(f"… {value}", part)
    row("… over the 31-channel EEG", distant[[s.background == "1khz" for s in sessions]])
    half = seeds[: len(seeds) // 2]
    row("Distant, targets 1.5 times the origin", scores(half, targets=1.5))
    row("Distant, origin spreading over 20 mm", scores(half, extended=True))
    row("Motor", scores(half, layout="motor"))
    row("Motor, stimulated point given", scores(half, "point", layout="motor"))
    print(f"\nDistant targets with a path: {share(distant['paths'])}")
    print(f"With evidence from trials: {share(distant['by trials'])}")
    print(f"Chains called chains: {share(distant['chains'])}; forks: {share(distant['forks'])}")


def curves(seeds: range) -> None:
    header("Origin, trials")
    for size, count in ((3, 98), (5, 98), (7, 98), (30, 98), (15, 12), (15, 24), (15, 50)):
        row(f"{size} µV, {count}", scores(seeds[: len(seeds) // 3], origin_uv=size, n_trials=count))


def nulls(seeds: range) -> None:
    seeds = seeds[: len(seeds) // 3]
    print("\n| Response | Sessions with a false region | Other |\n| --- | --- | --- |")
    for name, kinds in {
        "None": {"origin_uv": 0},
        "Two waveforms under the coil": {"targets": 0},
        "The same, motor ROIs": {"targets": 0, "layout": "motor"},
        "One that spreads over 20 mm there": {"targets": 0, "extended": True},
        "With a sensory response in an ROI": {"sensory": "roi"},
        "With one in both auditory cortices": {"sensory": "auditory"},
        "With an occipital one, in no ROI": {"sensory": "occipital"},
    }.items():
        table = scores(seeds, **kinds)
        other = f"a response without an ROI: {share(table['outside'])}"
        if "sensory" in kinds:
            other += f"; its path has evidence from trials: {share(table['sensory'])}"
        print(f"| {name} | {share(table['false'])} | {other} |", flush=True)


def routes(seeds: range) -> None:
    header("Input")
    row("Distant, the average alone", scores(seeds[: len(seeds) // 3], "average"))
    row("Distant, the beamformer's series alone", scores(seeds[: len(seeds) // 3], "series"))


def auto(seeds: range) -> None:
    header("Input")
    row(
        "Distant, raw with artifacts through `auto`, 56 pulses",
        scores(seeds[: len(seeds) // 3], "auto", n_trials=56),
    )


def contrast(seeds: range) -> None:
    print("\n| In one recording | The relay's strength differs | Any row |\n| --- | --- | --- |")
    for gain in (1, 1.5):
        tallies = []
        for seed in seeds[: len(seeds) // 3]:
            session = Session(seed, mep_relay=gain)
            result, planted = analyse(session, "conditions")
            labels = np.where(planted.mep, *PAIR)
            if not result.regions["reached"].any():
                tallies.append([False, False])
                continue
            rows = contrast_propagation(result, labels, PAIR, alpha=0.05 * SHARE_IN_A_RUN)
            tallies.append([is_stronger(rows, session), len(rows) > 0])
        print(f"| {gain} times | {shares(tallies)} |", flush=True)


def is_stronger(rows: pd.DataFrame, session: Session) -> bool:
    origin, near, *_ = session.regions
    path = rows[(rows["source"] == origin) & (rows["target"] == near) & (rows["difference"] > 0)]
    return bool((path["measure"] == "propagation:strength").any())


def studies(seeds: range) -> None:
    """Eleven people share a site and two targets, and have heads, waves and delays of their own."""
    print(
        "\n| In MEP trials | That relay found | A row on the other target | On an ROI with no ",
        end="",
    )
    print("response | Any row |\n" + "| --- " * 5 + "|")
    for name, kinds in {
        "One relay is 1.5 times as strong": {"mep_relay": 1.5},
        "Nothing differs": {},
    }.items():
        tallies = []
        for number in seeds[: len(seeds) // 5]:
            people = [Session(11 * number + i, network=number, **kinds) for i in range(11)]
            rows = study(people)
            origin, near, far, _ = people[0].regions
            named = set(rows["source"]) | set(rows["target"])
            silent = bool(named - {origin, near, far, ""})
            tallies.append([is_stronger(rows, people[0]), far in named, silent, len(rows) > 0])
        print(f"| {name} | {shares(tallies)} |", flush=True)


def study(people: list[Session]) -> pd.DataFrame:
    """The significant rows, at the share of alpha that a study's contrast gives to propagation."""
    sheets = []
    for session in people:
        result, planted = analyse(session, "conditions")
        if not result.regions["reached"].any():
            sheets += [None, None]
            continue
        measures = ResponseMeasures(result)
        for name, chosen in zip(PAIR, (planted.mep, ~planted.mep), strict=True):
            sheets.append(response_sheet(result, measures, name, np.flatnonzero(chosen)))
    stack, names = Stack.of(sheets), [str(session.seed) for session in people]
    sides = [among_most_people(stack.array(stack.values[side::2], names)) for side in (0, 1)]
    alpha = 0.05 * FAMILIES["propagation"].share
    rows = group_contrast(*sides, paired=True, alpha=alpha).query("significant")
    nodes = stack.nodes[rows["node"].to_numpy(int)].to_frame(index=False)
    return nodes.assign(difference=rows["difference"].to_numpy())


if __name__ == "__main__":
    parts = {f.__name__: f for f in (rats, main, curves, nulls, routes, auto, contrast, studies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    parser.add_argument("--scale", type=float, default=1, help="of the number of sessions")
    parser.add_argument("--seed", type=int, default=2000, help="of the first session")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.disable(logging.WARNING)
    for part in arguments.parts:
        parts[part](range(arguments.seed, arguments.seed + max(5, round(108 * arguments.scale))))
