"""Where the response went, in series with a known answer and in real rats."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat
from scipy.signal import lfilter

from tmsnet.connectivity import PropagationOptions, analyse_propagation
from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError
from tmsnet.stats import contrast_propagation

TIMES = np.arange(-300, 175) / 500
NAMES = ["first", "second", "third", "silent"]
QUICK = PropagationOptions(n_surrogates=200, bands_hz={"beta": (13, 30)})
WIDTH = 0.005
RISE = WIDTH * np.sqrt(-2 * np.log(0.4))  # from 40% of a bell to its peak
PEAKS = np.array([0.03, 0.05, 0.075])
LABELS = np.resize(["a", "b"], 120)


def bell(peak):
    return np.exp(-0.5 * ((TIMES - peak) / WIDTH) ** 2)


def series(gains=None, sizes=(12, 8, 8), shared=0.0, seed=0, peaks=PEAKS):
    """Red noise and three waves, with the first leaking into every other series."""
    rng = np.random.default_rng(seed)
    data = lfilter([1], [1, -0.8], rng.normal(0, 0.6, (len(LABELS), 4, len(TIMES))))
    data += shared * data[:, :1]
    gains = np.ones((3, len(LABELS))) if gains is None else gains
    for roi, (gain, size, peak) in enumerate(zip(gains, sizes, peaks, strict=True)):
        data[:, roi] += size * gain[:, None] * bell(np.reshape(peak, (-1, 1)))
    data[:, 1:] += 0.3 * sizes[0] * gains[0][:, None, None] * bell(peaks[0])
    return xr.DataArray(data, {"roi": NAMES, "time": TIMES}, ("trial", "roi", "time"))


def varying(seed):
    return np.random.default_rng([9, seed]).lognormal(0, 0.35, len(LABELS))


def paths(result):
    rows = result.paths.query("condition == 'all'")
    return set(zip(rows["source"], rows["target"], rows["evidence"], strict=True))


def test_onsets_are_at_two_fifths_of_the_peak_and_leakage_is_no_region():
    result = analyse_propagation(series(), QUICK)
    regions = result.regions.set_index("roi")
    assert regions["reached"].tolist() == [True, True, True, False]
    reached, onsets = regions[:3], 1e3 * (PEAKS - RISE)
    np.testing.assert_allclose(reached["onset_ms"], onsets, atol=1)
    np.testing.assert_allclose(reached["peak_ms"], 1e3 * PEAKS, atol=1.5)
    np.testing.assert_allclose(reached["amplitude"], [12, 8, 8], rtol=0.1)
    assert (reached["onset_low_ms"] < onsets).all() and (onsets < reached["onset_high_ms"]).all()
    assert np.isnan(regions.at["silent", "onset_ms"]) and regions.at["silent", "p_corrected"] == 1
    np.testing.assert_allclose(result.paths["delay_ms"], [20, 45], atol=1.5)
    np.testing.assert_allclose(result.paths["strength"], 8 / 12, rtol=0.1)


def test_noise_reaches_no_region():
    results = [analyse_propagation(series(sizes=(0, 0, 0), seed=s), QUICK) for s in range(10)]
    assert sum(result.regions["reached"].any() for result in results) <= 1
    assert all(result.paths.empty and result.flow["outflow"].notna().all() for result in results)


def test_a_small_first_wave_sets_the_onset():
    data = series(sizes=(8, 0, 0))
    data[:, 0] += 28 * bell(0.1)
    assert analyse_propagation(data, QUICK).regions["onset_ms"][0] == pytest.approx(23.2, abs=1)


@pytest.mark.parametrize(
    ("gains", "expected"),
    [
        pytest.param(
            [varying(0), varying(0) * varying(1), varying(0) * varying(1)],
            {("first", "second", "trials"), ("second", "third", "trials")},
            id="chain",
        ),
        pytest.param(
            [varying(0), varying(0) * varying(1), varying(0) * varying(2)],
            {("first", "second", "trials"), ("first", "third", "trials")},
            id="fork",
        ),
        pytest.param(
            [varying(0), varying(0), varying(2)],
            {("first", "second", "trials"), ("first", "third", "order")},
            id="sensory",
        ),
    ],
)
def test_trials_tell_a_chain_from_a_fork_and_from_a_sensory_response(gains, expected):
    assert paths(analyse_propagation(series(np.array(gains)), QUICK)) == expected


@pytest.mark.parametrize("cause", ["shared noise", "drift", "conditions"])
def test_other_causes_of_covariation_are_no_evidence(cause):
    common = {"drift": np.linspace(0.4, 1.6, 120), "conditions": 1 + (LABELS == "a")}
    gains = np.tile(common.get(cause, np.ones(120)), (3, 1))
    data = series(gains, shared=1.5 * (cause == "shared noise"))
    found = paths(analyse_propagation(data, QUICK, conditions=LABELS))
    assert {evidence for *_, evidence in found} == {"order"}


@pytest.mark.parametrize("sizes", [(12, 8, 8), (8, 14, 14)])
def test_the_first_leads_the_early_outflow_whatever_its_size(sizes):
    result = analyse_propagation(series(sizes=sizes), QUICK)
    assert result.flow["band"].iloc[[0, -1]].tolist() == ["broadband", "beta"]
    early = result.flow.query("band == 'broadband' and time_ms < 55").groupby("roi")
    assert early["outflow"].mean().idxmax() == "first"
    assert early["inflow"].mean().idxmax() == "second"
    np.testing.assert_allclose(result.dataset["adtf"].sum("source"), 1, atol=1e-6)


def test_units_do_not_matter_and_the_input_is_unchanged():
    data = series()
    kept = data.copy()
    one, other = (analyse_propagation(scale * data, QUICK) for scale in (1, 1e-9))
    pd.testing.assert_frame_equal(one.paths, other.paths, rtol=1e-4)
    pd.testing.assert_frame_equal(one.flow, other.flow, atol=1e-6)
    analyse_propagation(data, QUICK)
    xr.testing.assert_identical(data, kept)


def test_an_average_gives_order_alone():
    gains = np.array([varying(0)] * 3)
    result = analyse_propagation(series(gains).mean("trial"), QUICK)
    assert paths(result) == {("first", "second", "order"), ("first", "third", "order")}
    assert "only the order" in result.omitted["the paths' evidence from trials"]
    with pytest.raises(InsufficientDataError, match="no trials"):
        contrast_propagation(result, LABELS, ("a", "b"))


def test_a_contrast_names_what_differs_and_nothing_else():
    labels = np.resize(["a", "b", "b"], 120)
    gains = np.array([varying(0), varying(0) * np.where(labels == "a", 1.5, 1), varying(0)])
    peaks = [*PEAKS[:2], np.where(labels == "a", 0.081, 0.075)]
    result = analyse_propagation(series(gains, peaks=peaks), QUICK, conditions=labels)
    assert result.details["equal_trials"] == 40
    rows = contrast_propagation(result, labels, ("a", "b"), n_permutations=300)
    found = rows.groupby(["measure", "source", "target"])["difference"].mean()
    assert found["propagation:strength", "first", "second"] == pytest.approx(1 / 3, rel=0.25)
    assert found["propagation:delay", "first", "third"] == pytest.approx(6, abs=1.5)
    assert ("propagation:delay", "first", "second") not in found
    assert ("propagation:amplitude", "first", "") not in found
    shuffled = np.random.default_rng(0).permutation(labels)
    assert contrast_propagation(result, shuffled, ("a", "b"), n_permutations=300).empty


def test_a_later_wave_of_the_source_changes_no_path():
    data = series()
    late = np.where(LABELS == "a", 24, 6)[:, None, None] * bell(0.11)
    data += late * np.array([1, 0.3, 0.3, 0.3])[:, None]
    rows = contrast_propagation(analyse_propagation(data, QUICK), LABELS, ("a", "b"))
    rows = rows[~rows["measure"].str.endswith("flow")]
    assert rows[["measure", "source"]].to_numpy().tolist() == [["propagation:amplitude", "first"]]


def test_a_condition_without_a_response_is_not_reached():
    gains = np.array([np.ones(120), LABELS == "a", np.ones(120)])
    result = analyse_propagation(series(gains), QUICK, conditions=LABELS)
    assert result.regions.query("roi == 'second'")["reached"].tolist() == [True, True, False]
    assert "second" not in result.paths.query("condition == 'b'")["target"].tolist()
    rows = contrast_propagation(result, LABELS, ("a", "b"), n_permutations=300)
    assert "propagation:amplitude" in rows["measure"].tolist()
    assert not rows["measure"].isin(["propagation:onset", "propagation:delay"]).any()


@pytest.mark.parametrize(
    ("change", "window_ms", "error", "words"),
    [
        (lambda data: data, (400, 500), WindowError, "holds 0 measured samples"),
        (lambda data: data, (-50, 100), SettingsError, "at or after the pulse"),
        (lambda data: data[0, :, 290:], (10, 300), InsufficientDataError, "100 ms of baseline"),
        (lambda data: data[[0] * 20], (10, 300), InsufficientDataError, "are the same"),
        (lambda data: data * (data.roi != "third"), (10, 300), InputError, "do not vary.*third"),
    ],
)
def test_bad_input_is_named(change, window_ms, error, words):
    with pytest.raises(error, match=words):
        analyse_propagation(change(series()), PropagationOptions(window_ms=window_ms))


def test_the_barrel_cortex_leads_in_real_rats(data_dir):
    with_targets = 0
    files = sorted((data_dir.parent / "cases" / "rat-whisker").glob("*.mat"))
    for file in files:
        data = loadmat(file)["data"].T
        coords = {"roi": [f"e{i}" for i in range(1, 16)], "time": np.arange(-200, 401) / 2000}
        trials = xr.DataArray(data, coords, ("trial", "roi", "time"))
        result = analyse_propagation(trials, PropagationOptions(window_ms=(4, 60)))
        early = result.flow.query("band == 'broadband' and 5 <= time_ms <= 25")
        leader = early.groupby("roi")["outflow"].mean().idxmax()
        assert leader == "e12" or (file.stem, leader) == ("RN060915A2", "e14")
        links = result.dataset["adtf"].sel(condition="all", band="broadband", source="e12")
        strongest = links.sel(time=slice(0.005, 0.025)).mean("time").to_series().drop("e12")
        with_targets += {"e10", "e14"} <= set(strongest.nlargest(3).index)
    assert len(files) == 5 and with_targets >= 4
