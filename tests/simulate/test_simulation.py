import json

import mne
import numpy as np
import pytest
from scipy.signal import welch

from tmsnet.errors import InputError, LimitError, SettingsError
from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs, simulate_recording

SOURCES = [
    {"name": name, "mni": mni, "ongoing_nam": 30}
    for name, mni in {"a": (-36, -19, 58), "b": (36, -19, 58), "c": (-6, -6, 60)}.items()
]
SILENCE = {"n_background": 0, "sensor_uv": 0}


def options(**changes):
    small = {"sfreq": 250, "n_trials": 60, "sources": SOURCES, "links": (), "waves": ()}
    return SimulationOptions(**{**small, "noise": SILENCE, **changes})


def lagged_slope(series, source, target, lag, start, stop):
    """The regression of the target on the source `lag` samples earlier, within a window."""
    during = np.flatnonzero((series["time"] >= start) & (series["time"] <= stop))
    sent = series.sel(roi=source).values[:, during - lag]
    return np.sum(sent * series.sel(roi=target).values[:, during]) / np.sum(sent**2)


@pytest.fixture(scope="module")
def recording():
    return simulate_recording(SimulationOptions(n_trials=10, interval_s=(1, 1.2)), seed=3)


def test_a_link_has_its_strength_in_its_window_and_condition():
    link = {"source": "a", "target": "b", "lag_ms": 21, "window_ms": (50, 300)}
    links = [{**link, "strength": 0.4, "mep_strength": 1.2}]
    truth = simulate_epochs(options(links=links, n_trials=200, mep_share=0.3)).truth
    mep = (truth.trials["condition"] == "mep").to_numpy()
    assert mep.sum() == 60
    assert truth.links["lag_ms"].item() == 20
    assert lagged_slope(truth.series[mep], "a", "b", 5, 0.06, 0.29) == pytest.approx(1.2, abs=0.15)
    assert lagged_slope(truth.series[~mep], "a", "b", 5, 0.06, 0.29) == pytest.approx(0.4, abs=0.1)
    assert lagged_slope(truth.series, "a", "b", 5, 0.32, 0.6) == pytest.approx(0, abs=0.1)


def test_a_chain_passes_activity_on():
    links = [{"source": "b", "target": "c", "lag_ms": 8}, {"source": "a", "target": "b"}]
    series = simulate_epochs(options(links=links)).truth.series
    assert lagged_slope(series, "a", "c", 5, -0.4, 0.6) == pytest.approx(0.64, abs=0.1)


def test_the_brain_is_the_same_at_any_rate():
    spectra = []
    for sfreq in (250, 1000):
        simulation = simulate_epochs(options(sfreq=sfreq, n_trials=40, noise={}))
        assert float(simulation.truth.series.std()) == pytest.approx(30e-9, rel=0.06, abs=0)
        power = welch(simulation.epochs.get_data(), sfreq, nperseg=sfreq // 5)[1]
        spectra.append(power.mean(axis=(0, 1))[1:20])
    np.testing.assert_allclose(*spectra, rtol=0.15)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (
        simulate_epochs(options(n_trials=2, noise={}), seed=seed).epochs for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.get_data(), again.get_data())
    assert not np.allclose(first.get_data(), other.get_data(), atol=1e-7)
    assert first.info["description"].startswith("Simulated by tmsnet")


def test_the_head_is_near_the_template_but_not_the_same():
    source = {"name": "a", "mni": (-36, -19, 58), "radius_mm": 3, "ongoing_nam": 0}
    wave = {"source": "a", "latency_ms": 60, "width_ms": 5, "amplitude_nam": 50}
    simulation = simulate_epochs(options(n_trials=2, sources=[source], waves=[wave]))
    evoked = simulation.truth.evoked
    np.testing.assert_allclose(simulation.epochs.average().data, evoked.data, atol=1e-12)
    vertex = np.linalg.norm(template_head().mni - source["mni"], axis=1).argmin()
    gain = make_forward(evoked.info)["sol"]["data"][:, 3 * vertex : 3 * vertex + 3]
    peak = evoked.data[:, evoked.time_as_index(0.06, use_rounding=True)[0]]
    moment, residual, *_ = np.linalg.lstsq(gain - gain.mean(axis=0), peak)
    assert 0.03 < np.sqrt(residual[0]) / np.linalg.norm(peak) < 0.25
    assert 45e-9 < np.linalg.norm(moment) < 70e-9


def test_the_default_response_has_the_usual_signs_at_the_vertex(recording):
    evoked = recording.truth.evoked
    peaks = evoked.time_as_index([0.015, 0.03, 0.045, 0.06, 0.1, 0.18, 0.28])
    assert np.sign(evoked.get_data("Cz")[0, peaks]).tolist() == [-1, 1, -1, 1, -1, 1, -1]
    assert evoked.ch_names[evoked.data[:, peaks[3]].argmax()] in ("CP3", "C3")


def test_markers_pulses_and_meps_line_up(recording):
    raw, trials = recording.raw, recording.truth.trials
    np.testing.assert_allclose(raw.annotations.onset, trials["onset_s"])
    pulses = raw.time_as_index(trials["onset_s"], use_rounding=True)
    coil = raw.get_data(recording.truth.artifacts["coil"])[0]
    assert np.abs(coil[pulses] - coil[pulses - 1]).min() > 1e-3
    sizes = 1e6 * np.ptp(raw.get_data("FDI")[0, pulses[:, None] + np.arange(15, 60)], axis=1)
    np.testing.assert_allclose(sizes, trials["mep_uv"], atol=15)
    assert (sizes > 50).tolist() == (trials["condition"] == "mep").tolist()


@pytest.mark.parametrize("name", ["session.fif", "session.vhdr"])
def test_a_saved_recording_reads_back(recording, tmp_path, name):
    files = recording.save(tmp_path / name)
    assert sorted(files) == sorted(tmp_path.iterdir())
    raw = mne.io.read_raw(tmp_path / name, verbose="error")
    np.testing.assert_allclose(raw.get_data(), recording.raw.get_data(), atol=1e-8)
    np.testing.assert_allclose(raw.annotations.onset, recording.raw.annotations.onset, atol=1e-5)
    truth = json.loads((tmp_path / "session-truth.json").read_text())
    assert SimulationOptions(**truth["options"]) == recording.truth.options
    with pytest.raises(InputError, match="already exists"):
        recording.save(tmp_path / name)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"links": [{"source": "a", "target": "d"}]}, "unknown source 'd'"),
        ({"channels": ("Cz", "CZ3")}, "not a 10-05 electrode"),
        ({"links": [{"source": s, "target": t, "strength": 1} for s, t in ("ab", "ba")]}, "loop"),
        ({"lowpass_hz": 200}, "half of `sfreq`"),
    ],
)
def test_bad_options_are_named(changes, message):
    with pytest.raises(SettingsError, match=message):
        simulate_epochs(options(**changes))


def test_a_huge_simulation_is_refused_at_once():
    with pytest.raises(LimitError):
        simulate_recording(options(n_trials=20_000, sfreq=20_000))


def test_a_link_can_be_suppressed():
    link = {"source": "M1-lh", "target": "M1-rh", "window_ms": (50, 250)}
    links = [link | {"strength": 0, "baseline_strength": 1, "lag_ms": 12}]
    options = SimulationOptions(links=links, waves=[], sfreq=250, channels=["C3", "C4"])
    series = simulate_epochs(options).truth.series
    sent, received = series.sel(roi="M1-lh").shift(time=3), series.sel(roi="M1-rh")
    for span, expected in ((slice(-0.4, 0), 1), (slice(0.07, 0.23), 0)):
        slope = (sent * received).sel(time=span).sum() / (sent**2).sel(time=span).sum()
        assert slope.item() == pytest.approx(expected, abs=0.1)


def test_the_background_can_be_a_recording():
    info = mne.create_info(["C3", "Cz", "C4", "E7", "EOG"], 250, ["eeg"] * 4 + ["eog"])
    real = mne.io.RawArray(np.random.default_rng(0).normal(0, 2e-5, (5, 5000)), info)
    silent = {"sources": [], "links": [], "waves": [], "artifacts": "none", "sfreq": 250}
    raw = simulate_recording(SimulationOptions(n_trials=4, **silent), background=real).raw
    assert raw.ch_names == ["C3", "Cz", "C4", "FDI"]
    np.testing.assert_allclose(raw.get_data("eeg"), real.get_data()[:3, : raw.n_times], atol=2e-6)
    with pytest.raises(InputError, match="Lower `n_trials`"):
        simulate_epochs(SimulationOptions(**silent), background=real)
    with pytest.raises(InputError, match="Pz"):
        simulate_epochs(SimulationOptions(channels=["Cz", "Pz"]), background=real)
