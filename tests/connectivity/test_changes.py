"""Evoked, suppressed and ongoing links are told apart."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity
from tmsnet.connectivity._internal import change_evidence
from tmsnet.errors import SettingsError, WindowError
from tmsnet.group._changes import changes_across_people
from tmsnet.group._measures import _of_links
from tmsnet.group._stacks import Stack
from tmsnet.stats import contrast_baseline
from tmsnet.stats._internal import mark_earlier_differences

TIMES = np.arange(-110, 90) / 250
ON = (TIMES > 0.06) & (TIMES < 0.18)
QUICK = ConnectivityOptions(bands_hz={"alpha": (8, 12)}, n_surrogates=199, order=4)
COLUMNS = ["condition", "measure", "source", "target", "start_ms", "stop_ms", "difference"]


def series(seed, first=0, second=0, gain=1, n_trials=60):
    """Four leaky ROIs. `first` weighs A → B, `second` C → D, and `gain` scales the source A."""
    rng = np.random.default_rng(seed)
    sources = signal.lfilter([1], [1, -0.7], rng.normal(size=(4, n_trials, len(TIMES))))
    sources[0] *= gain
    sources[1] += first * np.roll(sources[0], 3, axis=1)
    sources[3] += second * np.roll(sources[2], 4, axis=1)
    mixing = np.eye(4) + 0.2 * np.random.default_rng(0).uniform(-1, 1, (4, 4))
    coords = {"roi": list("ABCD"), "time": TIMES}
    return xr.DataArray(mixing @ sources.swapaxes(0, 1), coords, ("trial", "roi", "time"))


def changed_links(found):
    rows = found.changes.query("measure == 'adtf'")
    return {(r.source, r.target, np.sign(r.difference)) for r in rows.itertuples()}


def test_an_evoked_link_is_told_from_a_steady_one():
    found = analyse_connectivity(series(1, first=0.6 * ON, second=0.6), QUICK)
    assert changed_links(found) == {("A", "B", 1)}
    edges = found.edges.set_index(["source", "target"])
    evoked, steady = edges.loc["A", "B"], edges.loc["C", "D"]
    assert (evoked["kind"], steady["kind"]) == ("evoked", "ongoing")
    assert evoked["baseline_strength"] < 0.2 * evoked["strength"]
    assert steady["baseline_strength"] == pytest.approx(steady["strength"], rel=0.2)
    link = found.changes.iloc[0]
    assert 16 <= link["start_ms"] <= 90 and 150 <= link["stop_ms"] <= 240
    moved = set(found.changes[["measure", "source", "target"]].itertuples(index=False, name=None))
    assert {("outflow", "A", ""), ("inflow", "", "B")} <= moved
    assert not found.changes[["source", "target"]].isin(["C", "D"]).any(axis=None)
    assert found.changes["p_corrected"].max() <= 0.05


def test_a_fall_is_not_taken_for_the_opposite_rise():
    found = analyse_connectivity(series(2, first=0.7 * ~ON), QUICK)
    assert changed_links(found) == {("A", "B", -1)}
    assert set(found.edges["kind"]) == {"ongoing"}
    assert found.dataset["change"].sel(source="A", target="B", time=0.12).item() == -1


def test_a_link_that_only_the_change_shows_gets_a_row(monkeypatch):
    monkeypatch.setattr("tmsnet.connectivity._links.time_reversal._DIRECTION_Z", 1e9)
    edges = analyse_connectivity(series(1, first=0.6 * ON, second=0.6), QUICK).edges
    assert edges[["source", "target", "kind"]].to_numpy().tolist() == [["A", "B", "evoked"]]
    assert edges["strength"].item() > 5 * edges["baseline_strength"].item()


@pytest.mark.parametrize("gain", [0.4, 3])
@pytest.mark.parametrize("first", [0, 0.6])
def test_power_alone_changes_no_link(first, gain):
    """Not even a steady link whose own sender it is."""
    data = (series(seed, first=first, gain=np.where(ON, gain, 1)) for seed in range(3))
    tables = [analyse_connectivity(each, QUICK).changes for each in data]
    assert sum(len(table) > 0 for table in tables) <= 1
    assert list(tables[0])[:7] == COLUMNS


def test_without_a_baseline_links_are_untested(caplog):
    data = series(1, first=0.6 * ON)
    found = analyse_connectivity(data.sel(time=slice(-0.15, None)), QUICK)
    assert set(found.edges["kind"]) == {"untested"}
    assert found.edges["baseline_strength"].isna().all() and found.changes.empty
    assert "Cut trials from" in found.omitted["changes from the baseline"]
    assert "not tested against a baseline" in caplog.text
    average = analyse_connectivity(data.mean("trial"), QUICK)
    assert "average" in average.omitted["changes from the baseline"]


def test_the_baseline_keeps_clear_of_the_first_pulse():
    found = analyse_connectivity(series(3), QUICK, fill_window=(-0.102, 0.01))
    assert found.details["baseline_ms"][1] <= -152
    for window, error in (((-300, 20), SettingsError), ((-100, -50), WindowError)):
        with pytest.raises(error, match="baseline_ms"):
            analyse_connectivity(series(3), QUICK.model_copy(update={"baseline_ms": window}))


@pytest.mark.parametrize("estimator", ["stok", "rls"])
def test_other_estimators_have_a_baseline(estimator):
    options = QUICK.model_copy(update={"estimator": estimator})
    assert changed_links(analyse_connectivity(series(1, first=0.8 * ON), options)) == {
        ("A", "B", 1)
    }


def test_a_difference_that_was_there_before_the_pulse_is_marked():
    mep = np.arange(80)[:, None] < 40
    data = series(4, first=0.7 * mep * ON, second=0.7 * mep, gain=1 + 0.5 * mep, n_trials=80)
    labels = np.where(mep[:, 0], "mep", "no-mep")
    table = contrast_baseline(data, labels, ("mep", "no-mep"), QUICK, n_permutations=199)
    assert table["stop_ms"].max() < 0
    rows = table.set_index(["measure", "source", "target"])
    assert rows.loc["power:alpha", "A", ""]["difference"] == pytest.approx(
        3.5, abs=1.5
    )  # 1.5² in dB
    assert rows["p_corrected"][[("power:broadband", "A", ""), ("adtf", "C", "D")]].max() <= 0.05
    assert rows["p_corrected"]["adtf", "A", "B"] > 0.05
    pair = {"first": "mep", "second": "no-mep"}
    after = {
        "measure": ["adtf", "adtf", "tep"],
        "source": ["C", "C", "Cz"],
        "target": ["D", "D", ""],
    }
    contrast = pd.DataFrame(after | pair | {"difference": [0.2, -0.2, 1]})
    marked = mark_earlier_differences(contrast, table.assign(**pair))
    assert marked["before_pulse"].tolist() == [True, False, None]


@pytest.mark.parametrize(
    ("effect", "expected"),
    [({"first": 0.35 * ON}, [["A", "B"]]), ({"gain": 1 + 3 * ON}, [])],
    ids=["a weak link", "power alone"],
)
def test_a_change_across_people(effect, expected):
    options = QUICK.model_copy(update={"test": "none", "counted_links": 0.1})
    sheets = {"change": [], "evidence": []}
    for seed in range(10):
        data = series(seed, second=0.5, n_trials=25, **effect)
        links = analyse_connectivity(data, options).dataset.sel(condition="all", band="broadband")
        sheets["change"].append(_of_links(links["adtf"] - links["baseline"].mean("baseline_time")))
        evidence = change_evidence(data, options, fill_window=None, lowpass=None, seed=0)
        sheets["evidence"].append(_of_links(evidence))
    stacks = {name: Stack.of(found) for name, found in sheets.items()}
    table = changes_across_people(stacks, pd.Series(list("abcdefghij")), {"n_permutations": 512})
    assert table[["source", "target"]].drop_duplicates().to_numpy().tolist() == expected
    assert (table["difference"] > 0).all()
