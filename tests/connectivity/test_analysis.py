import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from connectivity_support import ACTIVE, found_links, roi_series
from scipy.signal import resample_poly

from tmsnet.connectivity import (
    ConnectivityOptions,
    analyse_connectivity,
    graph_metrics,
    to_graph,
    write_graphml,
)
from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError

LABELS = np.resize(["mep", "no-mep"], 100)
LINKS = [(0, 1, 1, 0.2), (3, 2, 8, -0.2)]  # 4 and 32 ms
TRUTH = {("R0", "R1"), ("R3", "R2")}


def analyse(series, *, conditions=None, fill_window=None, lowpass=80, **settings):
    options = ConnectivityOptions(**{"n_surrogates": 99, "bands_hz": {}, **settings})
    return analyse_connectivity(
        series, options, conditions=conditions, fill_window=fill_window, lowpass=lowpass
    )


@pytest.fixture(scope="module")
def series():
    return roi_series(1, links=LINKS, evoked=2, gain_sd=0.3)


@pytest.fixture(scope="module")
def result(series):
    return analyse_connectivity(series, conditions=LABELS, lowpass=80)


def test_short_and_long_links_are_found_while_they_act(result):
    assert found_links(result.edges) == TRUTH
    assert (result.edges["start_ms"] > 1000 * ACTIVE[0] - 60).all()
    assert (result.edges["stop_ms"] < 1000 * ACTIVE[1] + 60).all()
    assert (result.details["estimator"], result.details["test"]) == ("window", "time-reversal")
    link = result.dataset["adtf"].sel(condition="all", band="broadband", source="R0", target="R1")
    assert link.sel(time=0.108) > 5 * link.sel(time=0.28)


def test_tables_agree_with_the_dataset(result):
    at = {"condition": "mep", "band": "beta"}
    matrix = result.dataset["adtf"].sel(**at, time=0.1)
    where = "condition == 'mep' and band == 'beta' and time_ms == 100"
    flow = result.flow.query(where).set_index("roi")
    assert flow.loc["R0", "outflow"] == pytest.approx(matrix.sel(source="R0")[1:].mean().item())
    assert flow.loc["R0", "inflow"] == pytest.approx(matrix.sel(target="R0")[1:].mean().item())

    significant = result.dataset["significant"].sel(condition="mep", time=0.1)
    assert significant.any()
    weighted, binary = (graph_metrics(to_graph(m)) for m in (matrix, significant.astype(float)))
    expected = weighted.where(~weighted["metric"].str.contains("degree|density"), binary)
    both = result.graph.query(where).merge(expected, on=["node", "metric"], how="outer")
    np.testing.assert_allclose(both["value_x"], both["value_y"], atol=1e-8, equal_nan=False)

    spectrum = result.dataset["spectrum"].sel(condition="mep", time=0.1, freq=slice(13, 30))
    np.testing.assert_allclose(spectrum.mean("freq"), matrix, atol=1e-6)
    edge = result.edges.iloc[0]
    during = result.dataset.sel(
        **edge[["condition", "source", "target"]],
        band="broadband",
        time=slice(edge["start_ms"] / 1000 - 1e-6, edge["stop_ms"] / 1000 + 1e-6),
    )
    assert during["significant"].all()
    assert edge["strength"] == pytest.approx(during["adtf"].mean().item())


def test_results_can_be_stored(result, tmp_path):
    assert json.loads(json.dumps(result.details)) == result.details
    result.dataset.to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    stored = xr.load_dataset(tmp_path / "c.nc", engine="h5netcdf")
    xr.testing.assert_identical(stored, result.dataset)
    graph = nx.read_graphml(
        write_graphml(stored, stored["condition"].values[0], tmp_path / "g.graphml")
    )
    assert {(a, b) for a, b, found in graph.edges(data="significant") if found} == TRUTH
    expected = stored["adtf"].sel(condition="all", source="R0", target="R1").mean("time")
    assert graph["R0"]["R1"]["weight"] == pytest.approx(expected.sel(band="broadband").item())
    assert graph["R0"]["R1"]["weight_beta"] == pytest.approx(expected.sel(band="beta").item())
    with pytest.raises(SettingsError, match="Did you mean 'mep'"):
        write_graphml(stored, "MEP", tmp_path / "g.graphml")


@pytest.mark.parametrize("average", [False, True])
def test_units_and_signs_do_not_matter_and_the_input_is_unchanged(series, average):
    series = series.mean("trial") if average else series
    original = series.copy(deep=True)
    first = analyse(series)
    xr.testing.assert_identical(series, original)
    second = analyse(
        series
        * xr.DataArray([1e-15, 1e-9, -1, 1e6] if not average else [1e-15, 1e-9, 1, 1e6], dims="roi")
    )
    xr.testing.assert_allclose(first.dataset, second.dataset, atol=1e-6)
    pd.testing.assert_frame_equal(first.edges, second.edges)


@pytest.mark.parametrize(("factor", "lowpass"), [(2, 80), (4, None)])
def test_oversampled_series_are_decimated(series, factor, lowpass):
    fast = resample_poly(series.values, factor, 1, axis=-1)
    if lowpass is None:  # this would alias into the bands
        fast += np.random.default_rng(0).standard_normal((100, 4, 1)) * np.sin(1.4 * np.arange(640))
    times = series["time"].values[0] + np.arange(fast.shape[-1]) / (250 * factor)
    found = analyse(
        xr.DataArray(fast, {"roi": series["roi"], "time": times}, series.dims), lowpass=lowpass
    )
    assert found.details["sfreq"] == 250
    assert found_links(found.edges) == TRUTH
    expected = analyse(series, test="none").dataset["adtf"]
    np.testing.assert_allclose(found.dataset["adtf"], expected, atol=0.03)


@pytest.mark.parametrize(
    ("trouble", "naive"),
    [
        (
            {"leakage": 0.6, "burst": 4},
            {"test": "shuffle", "n_surrogates": 19, "model": {"decorrelate": False}},
        ),
        ({"evoked": 6, "gain_sd": 0.4, "jitter": 0.003}, {"model": {"evoked": "subtract"}}),
    ],
)
def test_what_fools_simpler_analyses_makes_no_links(trouble, naive):
    data = [roi_series(seed, **trouble) for seed in range(8)]
    assert sum(not analyse(series).edges.empty for series in data) <= 1
    assert not analyse(data[0], **naive).edges.empty


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "glkf"},
        {"estimator": "stok", "order": 2},
        {"estimator": "rls", "order": "schwarz"},
        {"measure": "pdc", "order": "akaike"},
        {"test": "shuffle", "n_surrogates": 39, "order": 3},
        {"test": "phase", "n_surrogates": 39, "order": 3},
    ],
)
def test_other_estimators_and_tests_find_a_link(settings):
    found = analyse(roi_series(2, n_rois=3, leakage=0, links=[(2, 0, 2, 0.3)]), **settings)
    assert ("R2", "R0") in found_links(found.edges)
    matrix = found.dataset["adtf"].sel(condition="all", band="broadband", time=0.14)
    assert matrix[2, 0] > 2 * matrix[0, 2]


def fork(*, lag, weight, distance=20, **settings):
    """R0 drives R1, and R2, which lies `distance` from R1."""
    series = roi_series(6, n_rois=3, leakage=0, links=[(0, 1, 3, 0.35), (0, 2, lag, weight)])
    centres = [(0, 100, 0), (0, 0, 0), (distance, 0, 0)]
    return analyse_connectivity(series, ConnectivityOptions(**settings), centres=centres)


def test_a_leaked_copy_is_withheld_and_named():
    series = roi_series(6, n_rois=3, leakage=0, links=[(0, 1, 3, 0.35)])
    turn = np.array([[1, 0, 0], [0, 0.9, -0.44], [0, 0.44, 0.9]])  # decorrelation cannot undo it
    series.values = turn @ series.values
    centres, labels = [(0, 100, 0), (0, 0, 0), (20, 0, 0)], np.tile(["a", "b"], 50)
    kept, found = (
        analyse_connectivity(
            series, ConnectivityOptions(withhold_copies=on), centres=centres, conditions=labels
        )
        for on in (False, True)
    )
    assert found_links(kept.edges) == {("R0", "R1"), ("R0", "R2")}
    columns = found.edges[["source", "target", "withheld_copies"]]
    assert columns.to_numpy().tolist() == [["R0", "R1", "R0 -> R2"]] * 3
    assert not found.dataset["significant"].sel(target="R2").any()
    assert (kept.details["n_withheld_copies"], found.details["n_withheld_copies"]) == (0, 1)


@pytest.mark.parametrize(
    "second",
    [
        {"lag": 7, "weight": 0.15},
        {"lag": 3, "weight": 0.35},
        {"lag": 3, "weight": 0.15, "distance": 90},
    ],
    ids=["another delay", "as strong", "far away"],
)
def test_a_second_link_that_leakage_cannot_explain_is_kept(second):
    assert {("R0", "R1"), ("R0", "R2")} <= found_links(fork(**second).edges)


@pytest.mark.parametrize(("distance", "original"), [(20, "R0 -> R1"), (90, "")])
def test_a_weaker_simultaneous_link_to_a_neighbour_is_marked(distance, original, caplog):
    found = fork(lag=3, weight=0.15, distance=distance, withhold_copies=False)
    edges = found.edges.query("source == 'R0'")
    assert edges["possible_copy_of"].tolist() == ["", original]
    assert ("may be copies" in caplog.text) == bool(original)


def test_conditions_of_unequal_size_have_the_same_bias():
    labels = np.repeat(["few", "many", "rare", ""], [20, 72, 3, 5])
    found = analyse(roi_series(3), conditions=labels, test="none")
    inflow = found.flow.groupby("condition")["inflow"].mean()
    assert inflow["few"] == pytest.approx(inflow["many"], rel=0.15)
    assert inflow["few"] > 3 * inflow["all"]
    assert set(found.omitted) == {
        "connectivity of rare",
        "degree and density",
        "changes from the baseline",
    }
    assert found.details["equal_trials"] == 20


def test_degree_can_count_links_above_a_strength(series):
    found = analyse(series, test="none", counted_links=0.04)
    degrees = found.graph.query("metric == 'out_degree' and time_ms == 112")["value"]
    assert degrees.tolist() == [1, 0, 0, 1]


def test_an_average_gets_kalman_and_a_caution(series, caplog):
    found = analyse(series[:5])
    assert "5 trials are fewer" in caplog.text
    xr.testing.assert_allclose(found.dataset, analyse(series[:5].mean("trial")).dataset)
    assert (found.details["estimator"], found.details["test"]) == ("kalman", "phase")
    assert "order of its waves" in found.details["estimator_explanation"]
    assert "cannot rule out leakage" in found.details["test_explanation"]


def test_each_conditions_average_is_fitted_on_request(series):
    settings = {"estimator": "kalman", "order": 3, "test": "none"}
    found = analyse(series, conditions=LABELS, **settings).dataset["adtf"].sel(condition="mep")
    alone = analyse(series[::2].mean("trial"), **settings).dataset["adtf"][0]
    np.testing.assert_allclose(found, alone, atol=1e-8)


def test_an_average_of_too_many_rois_is_not_tested(caplog):
    found = analyse(roi_series(0, n_trials=1, n_rois=34, leakage=0)[0])
    assert (found.details["estimator"], found.details["test"]) == ("rls", "none")
    assert "cannot determine" in found.omitted["test of links"]
    assert "Do not interpret" in caplog.text


def test_linearly_dependent_rois_give_a_warning_and_no_links(caplog):
    sources = roi_series(4)
    mixed = np.random.default_rng(0).standard_normal((7, 4)) @ sources.values
    found = analyse(xr.DataArray(mixed, {"time": sources["time"]}, sources.dims))
    assert found.edges.empty
    assert found.flow["inflow"].between(0, 1).all()
    assert "7 ROI series hold only 4 independent" in caplog.text


def test_interpolated_samples_are_not_reported_or_tested(caplog):
    series = roi_series(5)
    filled = (series["time"].values >= -0.002) & (series["time"].values <= 0.03)
    junk = np.random.default_rng(0).standard_normal((100, filled.sum() + 2))
    series[:, 0, filled] += junk[:, 2:]
    series[:, 1, filled] += junk[:, :-2]
    assert ("R0", "R1") in found_links(analyse(series).edges)
    found = analyse(series, fill_window=(-0.002, 0.03))
    assert found.edges.empty
    assert found.flow["time_ms"].min() == 32
    assert "covers 32 to 300 ms" in caplog.text


def test_bands_end_where_the_data_do(series, caplog):
    found = analyse(series, lowpass=28, test="none", bands_hz={"beta": (13, 30), "gamma": (31, 80)})
    assert found.details["bands_hz"] == {"broadband": [1, 28], "beta": [13, 28]}
    assert "gamma connectivity" in found.omitted
    assert "end at 28 Hz" in caplog.text


@pytest.mark.parametrize(
    ("change", "settings", "error", "message"),
    [
        (lambda s: s.values, {}, InputError, "DataArray"),
        (lambda s: s.drop_vars("time"), {}, InputError, "time coordinate"),
        (lambda s: s[:, :1], {}, InsufficientDataError, "two ROIs"),
        (lambda s: s[:, [0, 0]], {}, InputError, "same name"),
        (lambda s: s[[0] * 20], {}, InputError, "use_average"),
        (lambda s: s[:5], {"estimator": "window"}, InsufficientDataError, "min_trials"),
        (lambda s: s[0], {"estimator": "glkf"}, SettingsError, "needs trials"),
        (lambda s: s[0], {"test": "time-reversal"}, SettingsError, "needs trials"),
        (lambda s: s, {"conditions": ["a"] * 3}, InputError, "3 condition labels"),
        (lambda s: s, {"window_ms": (600, 900)}, WindowError, "-200 to 436 ms"),
        (lambda s: s, {"window_ms": (-90, 90), "fill_window": (0, 0.01)}, SettingsError, "spans"),
        (lambda s: s, {"bands_hz": {"broadband": (1, 4)}}, SettingsError, "taken"),
        (lambda s: s, {"broadband_hz": (90, 99)}, SettingsError, "end at 80 Hz"),
    ],
)
def test_bad_input_is_explained(series, change, settings, error, message):
    with pytest.raises(error, match=message):
        analyse(change(series), **settings)


def test_a_small_alpha_gets_the_surrogates_that_it_needs(series):
    result = analyse(series, alpha=0.001)
    assert result.details["n_surrogates"] == 1000
    assert result.edges["p_corrected"].min() == pytest.approx(1 / 1001)
