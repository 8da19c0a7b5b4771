import mne
import numpy as np
import pytest
from tep_support import CHANNELS, WAVES, as_epochs, as_evoked, background, tep

from tmsnet import tep as measures
from tmsnet.errors import InsufficientDataError, NonFiniteError, SettingsError, WindowError
from tmsnet.tep import TepOptions

SFREQ = 200.0
TIMES = np.arange(-200, 200) / SFREQ
AT_C3 = TepOptions(site="C3", late={"n_permutations": 499})
C3 = CHANNELS.index("C3")


def noise(seed, n_trials=30):
    return 5 * background(np.random.default_rng(seed), (n_trials, 16, len(TIMES)), SFREQ)


def ramp():
    """Channel k rises by k µV a second."""
    return as_evoked(np.outer(np.arange(16), TIMES), SFREQ, -1)


def test_field_power_is_the_sd_over_good_channels():
    evoked = ramp()
    np.testing.assert_allclose(measures.gmfp(evoked) * 1e6, np.sqrt(255 / 12) * np.abs(TIMES))
    evoked.info["bads"] = ["Oz"]
    evoked.data[-1] = np.nan
    np.testing.assert_allclose(measures.gmfp(evoked) * 1e6, np.sqrt(224 / 12) * np.abs(TIMES))


def test_local_field_power_uses_the_ring_around_the_site():
    local = measures.lmfp(ramp(), AT_C3)
    ring = ["C3", "FC5", "FC3", "FC1", "C5", "C1", "CP5", "CP3", "CP1"]
    assert set(local.attrs["channels"]) == set(ring)
    np.testing.assert_allclose(local * 1e6, np.std([CHANNELS.index(c) for c in ring]) * abs(TIMES))


def test_in_a_small_montage_every_electrode_is_local():
    local = measures.lmfp(ramp().pick(["Fz", "C3", "Cz"]), AT_C3)
    assert local.attrs["channels"] == ["C3", "Cz", "Fz"]


def test_mean_amplitudes_and_channel_power_of_a_ramp():
    options = TepOptions(windows_ms=[(100, 200)], groups={"front": ["Fz", "FC1"]})
    table = measures.mean_amplitudes(ramp(), options).set_index("channel")["amplitude_uv"]
    middle = (0.1 + 0.195) / 2
    assert table[["Cz", "front"]].tolist() == pytest.approx([7 * middle, middle])
    power = measures.channel_power(ramp())
    np.testing.assert_allclose(power["relative_power"], (np.arange(16) / 15) ** 2)
    assert measures.power_histogram(power, n_bins=2)["n_channels"].tolist() == [11, 5]
    with pytest.raises(WindowError, match="filled in"):
        measures.mean_amplitudes(ramp(), fill_window=(-0.002, 0.03))


def test_pcist_matches_the_authors_program(real_tep):
    assert measures.pcist(real_tep) == pytest.approx(35.068, abs=0.001)
    real_tep.data *= 1e6
    assert measures.pcist(real_tep) == pytest.approx(35.068, abs=0.001)


def test_pcist_counts_the_transitions_of_a_step():
    # After a flat baseline, each of the n rows of one step's matrix has one transition: n·n/n² = 1.
    step = np.outer(np.arange(16), np.where(TIMES >= 0.1, 1.0, 0.0))
    assert measures.pcist(as_evoked(step, SFREQ, -1)) == pytest.approx(1)


@pytest.mark.parametrize("averaged", [False, True])
def test_the_late_response_is_found_at_the_site_only(averaged):
    data = noise(0)
    data[:, [C3, -1]] += 8 * np.sqrt(2) * np.sin(2 * np.pi * 20 * TIMES) * (TIMES > 0.3)
    epochs = as_epochs(data, SFREQ, -1)
    table = measures.late_response(epochs.average() if averaged else epochs, AT_C3)
    table = table.set_index("channel")
    assert table.at["C3", "late_uv"] == pytest.approx(8, rel=0.05)
    if not averaged:
        assert table.at["Oz", "p_corrected"] < 0.01
        assert table.index[table["response"]].tolist() == ["C3"]
    assert table.at["C3", "p"] < 0.01
    assert not table.at["Oz", "response"]


def test_the_late_test_holds_its_rate_in_correlated_noise():
    options = TepOptions(site="C3", late={"n_permutations": 99, "alpha": 0.05})
    rng, p = np.random.default_rng(1), {"trials": [], "average": []}
    for seed in range(60):
        epochs = as_epochs(background(rng, (12, 16, 200), 100), 100.0, -1)
        p["trials"].append(measures.late_response(epochs, options, seed=seed)["p"])
        p["average"].append(measures.late_response(epochs.average(), options)["p"])
    assert 0.025 < np.mean(np.array(p["trials"]) <= 0.05) < 0.08
    assert np.mean(np.array(p["average"]) <= 0.05) < 0.06


def oscillating(frequency, *, locked):
    phase = 0 if locked else np.random.default_rng(2).uniform(0, 2 * np.pi, (40, 1, 1))
    burst = np.cos(2 * np.pi * frequency * TIMES + phase) * np.exp(-(((TIMES - 0.12) / 0.08) ** 2))
    white = np.random.default_rng(3).standard_normal((40, 16, len(TIMES)))
    return as_epochs(white + 3 * burst, SFREQ, -1)


@pytest.mark.parametrize(("frequency", "locked"), [(11, True), (19, False), (31, True)])
def test_ersp_finds_an_oscillation_and_itc_its_phase_locking(frequency, locked):
    maps = measures.time_frequency(oscillating(frequency, locked=locked), AT_C3)
    assert measures.natural_frequency(maps) == pytest.approx(frequency, rel=0.1)
    coherence = maps["itc"].sel(freq=frequency, time=0.12, method="nearest").mean()
    assert coherence > 0.9 if locked else coherence < 0.35


def test_ersp_of_a_doubled_amplitude_is_six_decibels():
    data = np.sin(2 * np.pi * 20 * TIMES) * np.where(TIMES > 0, 2, 1) * np.ones((10, 16, 1))
    maps = measures.time_frequency(as_epochs(data, SFREQ, -1), AT_C3)
    ersp = maps["ersp"].sel(freq=20).sel(time=[-0.4, 0.4], method="nearest").mean("channel")
    np.testing.assert_allclose(ersp, [0, 6.02], atol=0.01)


def test_noise_has_no_natural_frequency():
    with pytest.raises(InsufficientDataError):
        measures.natural_frequency(measures.time_frequency(as_epochs(noise(4), SFREQ, -1), AT_C3))


ON_AVERAGES = [
    measures.channel_power,
    measures.find_peaks,
    measures.gmfp,
    measures.late_response,
    measures.lmfp,
    measures.main_peaks,
    measures.mean_amplitudes,
    measures.pcist,
]


@pytest.mark.parametrize("measure", ON_AVERAGES)
def test_nan_flat_data_and_short_epochs_give_named_errors(measure):
    evoked = as_evoked(noise(5, 1)[0], SFREQ, -1)
    if measure is not measures.gmfp:
        with pytest.raises(WindowError):
            measure(evoked.copy().crop(-0.02, 0.03))
    evoked.data[C3, 250] = np.nan
    with pytest.raises(NonFiniteError, match="C3"):
        measure(evoked)
    evoked.data[:] = 0
    with pytest.raises(InsufficientDataError):
        measure(evoked)


@pytest.mark.parametrize("measure", [measures.late_response, measures.time_frequency])
def test_too_few_trials_give_a_named_error(measure):
    with pytest.raises(InsufficientDataError, match="there are 4"):
        measure(as_epochs(noise(6, 4), SFREQ, -1))


def test_frequencies_above_the_low_pass_are_refused():
    epochs = as_epochs(noise(6, 10), SFREQ, -1)
    with pytest.raises(SettingsError, match="range_hz"):
        measures.time_frequency(epochs, TepOptions(time_frequency={"range_hz": (8, 120)}))


def test_measure_tep_leaves_out_what_it_cannot_take_and_goes_on():
    epochs = as_epochs(noise(7) + tep(np.random.default_rng(0), TIMES, WAVES), SFREQ, -1)
    epochs.crop(-0.5, 0.5)
    before = epochs.get_data()
    found = measures.measure_tep(epochs.average(), epochs)
    assert {"late response", "channel power"} <= set(found.omitted)
    assert "outside the epoch" in found.omitted["late response"]
    values = found.measures.set_index("measure")["value"]
    assert {"pcist", "gmfp_area_uv_ms", "lmfp_area_uv_ms", "itc_peak"} <= set(values.index)
    assert not any(name.startswith("late") for name in values.index)
    assert np.isfinite(values).all()
    np.testing.assert_array_equal(epochs.get_data(), before)


def test_measure_tep_on_a_stored_average(tmp_path):
    ramp().save(tmp_path / "ramp-ave.fif")
    found = measures.measure_tep(mne.read_evokeds(tmp_path / "ramp-ave.fif", verbose="error")[0])
    area = np.sqrt(255 / 12) * (0.025 + 0.295) / 2 * 275
    assert found.measures.set_index("measure").at["gmfp_area_uv_ms", "value"] == pytest.approx(area)
    assert list(found.omitted) == ["ERSP, ITC and natural frequency"]
