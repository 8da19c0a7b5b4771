import contextlib

import numpy as np
import pandas as pd
import pytest
from tep_support import WAVES, as_epochs, as_evoked, background, tep

from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError
from tmsnet.tep import TepOptions, find_peaks, main_peaks

TIMES = np.arange(-500, 600) / 1e3


def simulated(latencies, noise=0.1):
    rng = np.random.default_rng(0)
    data = tep(rng, TIMES, latencies)
    return as_evoked(data + noise * background(rng, data.shape, 1000), 1000.0, -0.5)


def latencies_at(peaks, channel):
    return peaks.query("present and channel == @channel").set_index("peak")["latency_ms"].to_dict()


@pytest.mark.parametrize("stretch", [0.75, 1, 1.3])
def test_an_early_or_late_response_keeps_its_names(stretch):
    truth = {name: stretch * latency for name, latency in WAVES.items()}
    peaks = find_peaks(simulated(truth))
    assert latencies_at(peaks, "GMFP") == pytest.approx(truth, rel=0.06)
    assert latencies_at(peaks, "Cz") == pytest.approx(truth, rel=0.06)


def test_amplitudes_are_those_of_the_trace_at_the_peak():
    evoked = simulated({"N100": 104}, noise=0)
    options = TepOptions(channels=["cz"], groups={"pair": ["Cz", "Cz"]})
    peaks = find_peaks(evoked, options).query("present").set_index("channel")
    at_cz = evoked.get_data("Cz")[0, 604] * 1e6
    assert peaks["amplitude_uv"].to_dict() == pytest.approx({"GMFP": 3, "Cz": at_cz, "pair": at_cz})
    assert set(peaks["latency_ms"]) == {104}


def test_absent_peaks_have_no_numbers_and_a_reason():
    evoked = simulated({"P30": 30, "N100": 100}, noise=0.02).crop(tmax=0.25)
    peaks = find_peaks(evoked, fill_window=(-0.002, 0.018)).query("channel == 'GMFP'")
    absent = peaks[~peaks["present"]].set_index("peak")
    assert list(absent.index) == ["N15", "N45", "P60", "P180", "N280"]
    assert absent[["latency_ms", "amplitude_uv"]].isna().all(axis=None)
    assert "filled" in absent.at["N15", "reason"]
    assert "end of the epoch" in absent.at["N280", "reason"]


def test_a_dip_between_two_waves_is_a_peak_only_on_request():
    evoked = simulated({"P30": 33, "P60": 55}, noise=0.02)
    assert list(latencies_at(find_peaks(evoked), "Cz")) == ["P30", "P60"]
    relative = find_peaks(evoked, TepOptions(peaks={"relative": True}))
    assert list(latencies_at(relative, "Cz")) == ["P30", "N45", "P60"]


def test_a_weak_response_is_warned_of(caplog):
    main_peaks(simulated({"N100": 100}))
    assert not caplog.text
    main_peaks(simulated({"N100": 100}, noise=2.5))
    assert "weak" in caplog.text


@pytest.mark.parametrize(("size", "least", "most"), [(0, 36, 40), (1, 0, 0)])
def test_trials_tell_a_response_from_noise(size, least, most, caplog):
    rng, times = np.random.default_rng(1), TIMES[::4]
    options = TepOptions(peaks={"threshold_sd": 0.1})  # so that noise always has a peak
    for _ in range(40):
        data = 5 * background(rng, (20, 16, len(times)), 250) + size * tep(rng, times, WAVES)
        epochs = as_epochs(data, 250.0, -0.5)
        with contextlib.suppress(InsufficientDataError):
            main_peaks(epochs.average(), options, epochs=epochs)
    assert least <= caplog.text.count("The response is weak: the average of 20 trials") <= most


def test_no_peak_lies_in_the_filled_window_or_on_its_edge():
    evoked = simulated({"N15": 15, "N100": 100}, noise=0.02)
    assert "N15" in latencies_at(find_peaks(evoked), "GMFP")
    assert main_peaks(evoked, fill_window=(-0.002, 0.016))["peak"].tolist() == ["N100"]


def test_a_guide_decides_the_names_and_limits_the_search():
    evoked = simulated({"P60": 52, "N100": 100, "P180": 200})
    guide = pd.DataFrame({"peak": ["N45", "N100", "P180"], "latency_ms": [50, np.nan, 180]})
    peaks = find_peaks(evoked, guide=guide)
    assert latencies_at(peaks, "GMFP") == pytest.approx({"N45": 52}, abs=1)
    assert latencies_at(peaks, "Cz") == {}  # the wave at 52 ms is positive there
    with pytest.raises(InputError, match="twice"):
        find_peaks(evoked, guide=pd.concat([guide, guide]))


def test_a_guide_is_followed_by_channel():
    evoked = simulated(WAVES)
    own = find_peaks(evoked)
    guide = own.assign(latency_ms=own["latency_ms"].where(own["channel"] == "Cz") + 4)
    guided = find_peaks(evoked, guide=guide)
    assert latencies_at(guided, "Cz") == latencies_at(own, "Cz")
    assert latencies_at(guided, "GMFP") == {}


def test_main_peaks_falls_back_on_an_unnamed_peak_or_explains(caplog):
    assert main_peaks(simulated({"N500": 500}, noise=0)).to_numpy().tolist() == [["GMFP500", 500]]
    assert "used instead" in caplog.text
    silent = simulated({})
    silent.data[:, TIMES > 0] /= 2
    with pytest.raises(InsufficientDataError, match="no response"):
        main_peaks(silent)


def test_bad_input_is_named():
    evoked = simulated(WAVES)
    with pytest.raises(WindowError, match="baseline"):
        find_peaks(evoked.copy().crop(0))
    with pytest.raises(SettingsError, match="Did you mean 'CP3'"):
        find_peaks(evoked, TepOptions(channels=["CP33"]))
    with pytest.raises(SettingsError):
        TepOptions(peaks={"names": ["early"]})


@pytest.mark.parametrize(
    ("stretch", "delay"), [(1, 0), (0.75, 0), (1.3, 0), (1, 0.01), (1, -0.008)]
)
def test_the_real_tep(real_tep, stretch, delay):
    times = real_tep.times
    real_tep.data = np.array(
        [np.interp((times - delay) / stretch, times, x) for x in real_tep.data]
    )
    peaks = main_peaks(real_tep)
    assert peaks["peak"].tolist() == ["P30", "P60", "N100", "P180", "N280"]
    expected = np.array([30, 58, 110, 192, 280]) * stretch + delay * 1e3
    np.testing.assert_allclose(peaks["latency_ms"], expected, atol=3)
