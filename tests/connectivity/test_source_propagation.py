"""Where the response went, from the scalp. The simulator's head is not the one that inverts."""

import numpy as np
import pandas as pd
import pytest

import tmsnet
from tmsnet.connectivity import PropagationOptions, analyse_source_propagation
from tmsnet.errors import SettingsError
from tmsnet.head import make_forward, template_head
from tmsnet.simulate import Relay, SimulationOptions, Source, Wave, simulate_epochs
from tmsnet.source import make_rois

PLACES = {
    "M1-lh": (-36, -19, 58),
    "M1-rh": (36, -19, 58),
    "frontal-lh": (-36, 38, 30),
    "parietal-rh": (34, -66, 48),
}
TABLE = pd.DataFrame.from_dict(PLACES, "index", columns=list("xyz")).reset_index(names="name")
QUICK = PropagationOptions(n_surrogates=200, bands_hz={})
TO_RIGHT = Relay(source="M1-lh", target="M1-rh", delay_ms=15, gain=-0.7)
TO_FRONT = Relay(source="M1-lh", target="frontal-lh", delay_ms=30, mep_gain=2)


def simulated(relays, more_sources=(), more_waves=()):
    sources = [Source(name=name, mni=mni, ongoing_nam=20) for name, mni in PLACES.items()]
    waves = [
        Wave(source="M1-lh", latency_ms=30, width_ms=5, amplitude_nam=150),
        Wave(source="M1-lh", latency_ms=50, width_ms=7, amplitude_nam=-100),
    ]
    options = SimulationOptions(
        n_trials=80, sfreq=250, sources=[*sources, *more_sources], links=(),
        waves=[*waves, *more_waves], relays=relays, response_sd=0.4,
    )  # fmt: skip
    return simulate_epochs(options, seed=3)


def analysed(epochs, rois=TABLE, **more):
    regions = make_rois(rois, template_head())
    return analyse_source_propagation(epochs, make_forward(epochs.info), regions, QUICK, **more)


def reached(result):
    return result.regions.query("condition == 'all' and reached")["roi"].tolist()


@pytest.fixture(scope="module")
def travelling():
    return simulated([TO_RIGHT, TO_FRONT])


def test_relays_delay_and_scale_the_response_of_each_trial():
    quiet = [Source(name=name, mni=mni, ongoing_nam=0) for name, mni in PLACES.items()]
    onward = Relay(source="M1-rh", target="frontal-lh", delay_ms=8, gain=2, mep_gain=3, gain_sd=0)
    options = SimulationOptions(
        n_trials=200, sfreq=1000, channels=["C3", "C4"], sources=quiet, links=(),
        waves=[Wave(source="M1-lh", latency_ms=30, width_ms=5, amplitude_nam=100)],
        relays=[TO_RIGHT, onward], response_sd=0.3, epoch_ms=(-10, 100),
    )  # fmt: skip
    truth = simulate_epochs(options).truth
    sent, relayed, last = (
        truth.series.sel(roi=roi).sel(time=time, method="nearest").values
        for roi, time in (("M1-lh", 0.03), ("M1-rh", 0.045), ("frontal-lh", 0.053))
    )
    assert sent.mean() == pytest.approx(100e-9, rel=0.06)
    assert np.log(sent).std() == pytest.approx(0.3, rel=0.15)
    assert np.mean(relayed / sent) == pytest.approx(-0.7, rel=0.05)
    assert np.log(-relayed / sent).std() == pytest.approx(0.2, rel=0.15)
    np.testing.assert_allclose(last / relayed, np.where(truth.trials["condition"] == "mep", 6, 2))
    with pytest.raises(SettingsError, match="form a loop"):
        SimulationOptions(relays=[TO_RIGHT, Relay(source="M1-rh", target="M1-lh", delay_ms=5)])


def test_a_run_finds_the_paths_stores_them_and_contrasts_them(travelling, tmp_path):
    TABLE.to_csv(tmp_path / "rois.csv", index=False)
    trials = travelling.truth.trials[["trial", "mep_uv"]]
    trials.to_csv(tmp_path / "trials.csv", index=False)
    tmsnet.run(
        travelling.epochs, tmp_path / "out", recipe="none", rois=tmp_path / "rois.csv",
        trials=tmp_path / "trials.csv", until="connectivity",
        set={"connectivity.test": "none", "sources.indices": False},
    )  # fmt: skip
    result = tmsnet.load(tmp_path / "out")
    assert reached(result.propagation) == ["M1-lh", "M1-rh", "frontal-lh"]
    paths = pd.read_csv(result.path / "propagation" / "paths.tsv", sep="\t")
    paths = paths.query("condition == 'all'")
    assert paths[["source", "target", "evidence"]].to_numpy().tolist() == [
        ["M1-lh", "M1-rh", "trials"],
        ["M1-lh", "frontal-lh", "trials"],
    ]
    np.testing.assert_allclose(paths["delay_ms"], [15, 30], atol=2)
    early = result.propagation.flow.query("band == 'broadband' and time_ms < 60")
    assert early.groupby("roi")["outflow"].mean().idxmax() == "M1-lh"
    stronger = result.contrast.query("measure == 'propagation:strength'")
    assert stronger["target"].tolist() == ["frontal-lh"] and (stronger["difference"] > 0).all()


def test_a_response_that_stays_under_the_coil_with_two_waveforms_does_not_spread():
    wall = Source(name="wall", mni=PLACES["M1-lh"], direction=(1, 0.5, 0), ongoing_nam=0)
    late = Wave(source="wall", latency_ms=90, width_ms=12, amplitude_nam=150)
    result = analysed(simulated([], [wall], [late]).epochs)
    assert result.responses["name"].tolist() == ["M1-lh"] and result.paths.empty


def test_two_targets_with_one_waveform_are_both_reached():
    together = TO_RIGHT.model_copy(update={"target": "frontal-lh"})
    assert reached(analysed(simulated([TO_RIGHT, together]).epochs)) == [*PLACES][:3]


def test_a_response_in_no_roi_is_located_and_given_to_none(travelling):
    result = analysed(travelling.epochs, TABLE.query("name != 'frontal-lh'"))
    assert reached(result) == ["M1-lh", "M1-rh"]
    outside = result.responses.iloc[-1]
    assert outside["name"].startswith("outside the ROIs") and outside["follows"] == "M1-lh"
    place = outside[["mni_x", "mni_y", "mni_z"]].to_numpy(float)
    assert np.linalg.norm(place - PLACES["frontal-lh"]) < outside["radius90_mm"] < 30


def test_rois_that_cannot_be_told_apart_are_not_called_unless_the_coil_decides(travelling):
    twins = pd.concat([TABLE, pd.DataFrame([{"name": "twin", "x": -36, "y": -23, "z": 58}])])
    unsure = analysed(travelling.epochs, twins)
    assert set(unsure.responses["name"][0].split(" or ")) == {"M1-lh", "twin"}
    assert reached(unsure) == ["M1-rh", "frontal-lh"]
    sure = analysed(travelling.epochs, twins, stimulated_point=(-36, -11, 60))
    assert reached(sure) == ["M1-lh", "M1-rh", "frontal-lh"]


@pytest.mark.parametrize("size", [5e-6, 25e-6])
def test_one_faulty_electrode_is_no_region(travelling, size):
    epochs = travelling.epochs.copy()
    decay = size * np.exp(-epochs.times / 0.02) * (epochs.times > 0)
    epochs.apply_function(lambda data: data + decay, picks="P4")
    assert reached(analysed(epochs)) == ["M1-lh", "M1-rh", "frontal-lh"]


def test_an_average_gives_its_regions_and_their_order(travelling):
    result = analysed(travelling.epochs.average())
    assert reached(result) == ["M1-lh", "M1-rh", "frontal-lh"]
    assert set(result.paths["evidence"]) == {"order"}
    assert result.flow.query("roi == 'parietal-rh'")["outflow"].max() == 0
