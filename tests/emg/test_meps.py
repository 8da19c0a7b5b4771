import numpy as np
import pandas as pd
import pytest
from emg_support import emg_epochs, sweep_times, sweeps_uv

from tmsnet import io
from tmsnet.emg import EmgOptions, label_trials, measure_meps
from tmsnet.errors import (
    InputError,
    InsufficientDataError,
    NonFiniteError,
    SettingsError,
    WindowError,
)

AMPLITUDES = np.where(np.arange(20) % 2, np.geomspace(100, 3000, 20), 0)
TIMES = sweep_times(2000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("sfreq", [1000, 5000, 20000])
@pytest.mark.parametrize(
    "nuisance",
    [
        {},
        {"mains": (49.8, 100)},
        {"mains": (60.1, 200), "tail": [(2000, 8)]},
        {"tail": [(-500, 40)]},
    ],
    ids=["quiet", "hum", "hum and tail", "slow tail"],
)
def test_amplitude_latency_and_split(rng, sfreq, nuisance):
    times = sweep_times(sfreq)
    data = sweeps_uv(rng, times, AMPLITUDES, latency_ms=23.4, **nuisance)
    trials = measure_meps(emg_epochs(times, FDI=data)).trials
    assert trials["condition"].tolist() == ["no-mep", "mep"] * 10
    np.testing.assert_allclose(trials["mep_uv"][1::2], AMPLITUDES[1::2], rtol=0.03, atol=10)
    np.testing.assert_allclose(trials["mep_latency_ms"][1::2], 23.4, atol=1)
    assert trials["mep_latency_ms"][::2].isna().all()
    assert not trials["preactivated"].any()


def test_wide_band_noise_is_no_mep_or_is_warned_of(rng, caplog):
    times = sweep_times(20000)
    epochs = emg_epochs(times, FDI=sweeps_uv(rng, times, np.zeros(10), noise=10))
    assert set(measure_meps(epochs).trials["condition"]) == {"no-mep"}
    assert not caplog.text
    assert set(measure_meps(epochs, EmgOptions(lowpass_hz="none")).trials["condition"]) == {"mep"}
    assert "may be noise" in caplog.text


def test_a_tail_that_is_left_in_is_warned_of(rng, caplog):
    epochs = emg_epochs(TIMES, FDI=sweeps_uv(rng, TIMES, np.zeros(10), tail=[(2000, 8)]))
    trials = measure_meps(epochs, EmgOptions(remove_tail=False)).trials
    assert "In 10 of the trials with an MEP, FDI peaks on the edge" in caplog.text
    assert trials["mep_latency_ms"].isna().all()


def test_a_late_pulse_is_pointed_out_and_can_be_set(rng, caplog):
    epochs = emg_epochs(TIMES, FDI=sweeps_uv(rng, TIMES - 0.0065, AMPLITUDES))
    measure_meps(epochs)
    assert "set emg.pulse_ms to 6" in caplog.text
    latency = measure_meps(epochs, EmgOptions(pulse_ms=6.5)).trials["mep_latency_ms"]
    np.testing.assert_allclose(latency[1::2], 22, atol=0.5)


def test_activity_before_the_pulse_is_flagged(rng):
    data = sweeps_uv(rng, TIMES, AMPLITUDES, mains=(50, 80))
    data[:6] += rng.normal(0, 40, (6, len(TIMES))) * ((TIMES > -0.06) & (TIMES < 0))
    epochs = emg_epochs(TIMES, FDI=data)
    trials = measure_meps(epochs).trials
    assert trials["preactivated"].tolist() == [True] * 6 + [False] * 14
    assert "" not in set(trials["condition"])
    excluded = measure_meps(epochs, EmgOptions(exclude_preactivated=True)).trials
    assert excluded["condition"].eq("").tolist() == trials["preactivated"].tolist()


@pytest.mark.parametrize("interval_ms", [10, 100])
def test_a_conditioning_pulse_is_not_muscle_activity(rng, interval_ms):
    data = sweeps_uv(rng, TIMES, AMPLITUDES)
    data[:5, np.argmin(np.abs(TIMES + interval_ms / 1e3))] += 3000
    assert not measure_meps(emg_epochs(TIMES, FDI=data)).trials["preactivated"].any()


def test_the_responding_channel_is_chosen_and_named(rng):
    epochs = emg_epochs(
        TIMES,
        LFDI=sweeps_uv(rng, TIMES, 0 * AMPLITUDES, noise=200, mains=(50, 3000)),
        RFDI=sweeps_uv(rng, TIMES, AMPLITUDES / 5),
        RAPB=sweeps_uv(rng, TIMES, AMPLITUDES),
        dead=np.zeros((20, len(TIMES))),
    )
    found = measure_meps(epochs)
    assert found.channel == "RAPB"
    assert "in RAPB, which responded most" in found.details["summary"]
    assert measure_meps(epochs, EmgOptions(channel="fdi")).channel == "RFDI"
    assert measure_meps(epochs, EmgOptions(channel="lfdi")).channel == "LFDI"
    with pytest.raises(SettingsError, match="RAPB"):
        measure_meps(epochs, EmgOptions(channel="RABP"))
    with pytest.raises(InsufficientDataError, match="flat"):
        measure_meps(epochs, EmgOptions(channel="dead"))


def test_a_damaged_sweep_is_in_no_condition(rng, caplog):
    data = sweeps_uv(rng, TIMES, AMPLITUDES)
    data[1, np.argmin(np.abs(TIMES - 0.025))] = np.nan
    data[3] = 7
    data[:, np.abs(TIMES) < 0.003] = np.where(np.arange(20) == 3, 7, np.nan)[:, None]
    trials = measure_meps(emg_epochs(TIMES, FDI=data)).trials
    assert trials.index[trials["mep_uv"].isna()].tolist() == [1, 3]
    assert trials["condition"][:6].tolist() == ["no-mep", "", "no-mep", "", "no-mep", "mep"]
    assert "2 of 20 trials" in caplog.text
    with pytest.raises(NonFiniteError):
        measure_meps(emg_epochs(TIMES, FDI=data * np.nan))


def test_short_sweeps_and_clipping(rng, caplog):
    data = sweeps_uv(rng, TIMES, AMPLITUDES)
    epochs = emg_epochs(TIMES, FDI=(data - data[:, :1]).clip(-1000, 1000))
    with pytest.raises(WindowError, match="window_ms"):
        measure_meps(epochs.copy().crop(tmax=0.04))
    trials = measure_meps(epochs.crop(0.002)).trials
    assert trials["condition"].tolist() == ["no-mep", "mep"] * 10
    assert "too little before the pulse" in caplog.text
    assert "clipped in 1 of 20 trials" in caplog.text


def test_a_table_is_split_at_the_threshold(caplog):
    table = pd.DataFrame({"mep_uv": [49.9, 50, np.nan, 300]})
    assert label_trials(table)["condition"].tolist() == ["no-mep", "mep", "", "mep"]
    assert label_trials(table, EmgOptions(threshold_uv=100))["condition"][1] == "no-mep"
    assert list(table) == ["mep_uv"]
    label_trials(table / 1000)
    assert "Check the unit" in caplog.text
    for faulty in (-table, table.assign(mep_uv="big"), table.rename(columns={"mep_uv": "size"})):
        with pytest.raises(InputError, match="mep_uv"):
            label_trials(faulty)


def test_agreement_with_mepfeatx(data_dir):
    options = io.InputOptions(sweep_rate_hz=3000, pulse_ms=50)
    ours = measure_meps(io.read_recording(data_dir / "mep-sweeps/ID01.mat", options)).trials
    theirs = pd.read_csv(data_dir / "mep-sweeps/ID01_features.csv")
    assert np.median(np.abs(ours["mep_uv"] / theirs["Amplitude"] - 1)) < 0.02
    assert np.quantile(np.abs(ours["mep_latency_ms"] - theirs["Latency"]), 0.95) < 1


def test_agreement_with_brainsight(data_dir, caplog):
    sweeps = io.read_brainsight_emg(data_dir / "emg/brainsight-mep-map.txt")
    trials = measure_meps(sweeps).trials
    assert np.mean((trials["condition"] == "mep") == (sweeps.metadata["vendor_uv"] >= 50)) >= 0.98
    assert "set emg.pulse_ms to -11" in caplog.text
    shifted = measure_meps(sweeps, EmgOptions(pulse_ms=-11)).trials
    assert 22 < shifted["mep_latency_ms"].median() < 26
