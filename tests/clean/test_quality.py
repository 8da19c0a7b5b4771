import numpy as np
import pytest
from clean_support import add_pulses, make_raw, mark, rebuilt

from tmsnet.clean import assess_quality
from tmsnet.errors import InputError


@pytest.fixture(scope="module")
def recording():
    return make_raw(12, "F3 C3 Cz C4 P3 Pz", 5000.0, interval=0.8)


def test_each_fault_is_measured_on_its_own_channel(recording):
    raw, samples = recording
    data = add_pulses(raw, samples, 0.2).get_data()
    data += np.random.default_rng(0).normal(0, 1e-6, data.shape)
    for sample in samples:
        data[0, sample : sample + 125] += 200e-6 * np.sin(2 * np.pi * np.arange(125) / 12.5)
        data[1, sample : sample + 4] = 16.384e-3
        data[2, sample : sample + 4] = -32.768e-3
    data[3] += 40e-6 * np.sin(2 * np.pi * 60 * raw.times)
    data[4] += 1e-3 * raw.times
    report = assess_quality(mark(rebuilt(raw, data), S1=samples + 10 + 5 * (np.arange(12) % 2)))
    channels = report.tables["channels"].set_index("name")
    assert channels["duration_ms"]["F3"] == pytest.approx(25, abs=1.5)
    assert channels["duration_ms"]["Pz"] < 4
    assert channels["saturated_percent"].tolist() == [0, 100, 0, 0, 0, 0]
    assert channels["clipped_percent"].tolist() == [0, 0, 100, 0, 0, 0]
    assert channels["peak_to_peak_uv"]["C3"] == pytest.approx(16384, rel=0.02)
    assert channels["mains_uv"]["C4"] == pytest.approx(40, rel=0.03)
    assert channels["offset_drift_uv_per_trial"]["P3"] == pytest.approx(800, rel=0.02)
    timing = [report.summary[key] for key in ("line_freq_hz", "marker_lag_ms", "marker_jitter_ms")]
    assert timing == pytest.approx([60, 2.5, 0.5])
    advice = " ".join(report.advice)
    for words in (
        "saturates on C3",
        "mV on Cz",
        "15 ms on F3",
        "µV on C4",
        "session on P3",
        "2.5 ±",
    ):
        assert words in advice


def test_a_good_recording_needs_no_change(recording):
    assert assess_quality(add_pulses(*recording)).advice == [
        "Nothing in this recording calls for a change."
    ]


def test_linear_range_ends_where_the_artifact_stops_growing(recording):
    intensities = np.repeat([20, 30, 40, 50, 70, 90], 2)
    raw = add_pulses(*recording, sizes=np.minimum(intensities, 50) / 50)
    report = assess_quality(raw, intensities=intensities)
    assert report.tables["intensities"]["linear"].tolist() == [True] * 4 + [False] * 2
    assert report.summary["linear_up_to"] == 50
    with pytest.raises(InputError, match="3 intensities for 12 trials"):
        assess_quality(raw, intensities=[1, 2, 3])
