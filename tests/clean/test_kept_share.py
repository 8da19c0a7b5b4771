"""Cleaning keeps a known response, and says how much."""

import numpy as np
import pytest
from clean_support import dipole, make_raw, rebuilt, response, step

from tmsnet.clean import CleanOptions, clean_recording
from tmsnet.simulate._artifacts import add_artifacts


@pytest.fixture(scope="module")
def spoilt():
    raw, samples = make_raw(n_trials=24, seed=3)
    raw = add_artifacts(raw, samples / 1000, seed=3)[0]
    return raw, samples, clean_recording(raw)


def local(info, times):
    waves = ((0.017, 0.003, -8), (0.03, 0.005, 12), (0.047, 0.006, -9), (0.065, 0.008, 9))
    course = sum(1e-6 * uv * np.exp(-0.5 * ((times - at) / sd) ** 2) for at, sd, uv in waves)
    return np.outer(dipole(info, [-0.04, 0.015, 0.09], [-0.6, 0.2, 0.8]), course)


@pytest.mark.parametrize(
    ("kind", "wave"), [("broad", lambda *on: 3 * response(*on)), ("local", local)]
)
def test_an_added_response_is_kept_as_the_run_reports(spoilt, kind, wave):
    raw, samples, without = spoilt
    data = raw.get_data()
    for sample in samples:
        data[:, sample : sample + 400] += wave(raw.info, np.arange(400) / 1000)
    cleaned = clean_recording(rebuilt(raw, data))
    times = cleaned.evoked.times
    kept, true = cleaned.evoked.data - without.evoked.data, wave(raw.info, times)
    reported = step(cleaned, "kept-share").details["kept_share"]
    for start, stop in ((15, 40), (40, 80)):
        inside = (times >= start / 1e3) & (times <= stop / 1e3)
        share = np.sum(kept[:, inside] * true[:, inside]) / np.sum(true[:, inside] ** 2)
        assert 0.85 < share < 1.15
        assert reported[f"kept_share_{kind}_{start}_{stop}_ms"] == pytest.approx(share, abs=0.12)


def test_a_long_fill_shows_as_a_loss(spoilt, caplog):
    assert step(spoilt[2], "kept-share").details["trusted_from_ms"] < 25
    options = CleanOptions(
        recipe="basic", fill={"window_ms": (-2, 55), "method": "linear"}, trials={"method": "none"}
    )
    found = step(clean_recording(spoilt[0], options), "kept-share").details
    assert found["trusted_from_ms"] > 55
    assert abs(found["kept_share"]["kept_share_local_15_40_ms"]) < 0.5
    assert found["kept_share"]["kept_share_broad_80_300_ms"] == pytest.approx(1, abs=0.06)


def test_steps_that_project_show_as_a_loss(caplog):
    raw = make_raw(n_trials=10)[0]
    plain = step(clean_recording(raw, CleanOptions(recipe="none")), "kept-share").details
    assert list(plain["kept_share"].values()) == pytest.approx([1] * 6, abs=0.001)
    ica = {"enabled": True, "n_components": 8, "exclude": list(range(8))}
    for more in ({"ica": ica}, {"sound": {"enabled": True, "regularisation": 30}}):
        found = step(clean_recording(raw, CleanOptions(recipe="none", **more)), "kept-share")
        assert found.details["kept_share"]["kept_share_local_40_80_ms"] < 0.7
    assert "Do not interpret" in caplog.text


def test_an_artifact_that_is_left_in_the_average_is_named(spoilt, caplog):
    clean_recording(spoilt[0])
    assert "large artifact remains" not in caplog.text
    clean_recording(spoilt[0], CleanOptions(recipe="basic", trials={"method": "none"}))
    assert "A large artifact remains in the average: " in caplog.text
