import numpy as np
import pandas as pd
import pytest

from tmsnet import emg
from tmsnet.errors import InsufficientDataError


def with_responses(counts):
    """Ten trials at each intensity, of which the given number have an MEP."""
    rows = [(level, 200 if k < n else 10) for level, n in counts.items() for k in range(10)]
    return pd.DataFrame(rows, columns=["intensity", "mep_uv"])


def sigmoid_trials(intensities):
    intensity = np.repeat(intensities, 20)
    mean = 10 + 2000 / (1 + np.exp((55 - intensity) / 4))
    scatter = np.random.default_rng(0).gamma(16, 1 / 16, len(mean))
    return pd.DataFrame({"intensity": intensity, "mep_uv": mean * scatter})


def test_resting_threshold():
    trials = with_responses({40: 1, 42: 4, 44: 5, 46: 9})
    assert emg.resting_threshold(trials) == 44
    tense = (trials["intensity"] == 44) & (trials["mep_uv"] > 50)
    assert emg.resting_threshold(trials.assign(preactivated=tense)) == 46
    for counts, bound in (({40: 0, 42: 4}, "above 42"), ({40: 6, 42: 9}, "40 or less")):
        with pytest.raises(InsufficientDataError, match=bound):
            emg.resting_threshold(with_responses(counts))


def test_the_sigmoid_is_recovered():
    fit = emg.fit_recruitment(emg.recruitment_curve(sigmoid_trials(np.arange(35, 85, 5))))
    assert fit.midpoint == pytest.approx(55, abs=1)
    assert fit.plateau_uv == pytest.approx(2010, rel=0.08)
    assert fit.peak_slope_uv == pytest.approx(125, rel=0.15)


def test_a_curve_short_of_its_plateau_is_given_without_a_fit():
    found = emg.measure_excitability(sigmoid_trials(np.arange(30, 54, 4)))
    assert "levelled off" in found.omitted["sigmoid of the recruitment curve"]
    assert found.tables["recruitment"]["n_trials"].tolist() == [20] * 6
    assert "resting_threshold" in set(found.measures["measure"])


@pytest.mark.parametrize("test_mark", [0, np.nan])
def test_paired_pulse_ratios(test_mark):
    trials = pd.DataFrame(
        {"isi_ms": np.repeat([test_mark, 2, 10], 2), "mep_uv": [900, 1100, 200, 400, 1400, 1600]}
    )
    curve = emg.paired_pulse_curve(trials)
    assert curve[["isi_ms", "ratio"]].to_numpy().tolist() == [[2, 0.3], [10, 1.5]]
    with pytest.raises(InsufficientDataError, match="test pulses"):
        emg.paired_pulse_curve(trials[2:])
    louder = trials.assign(intensity=130, mep_uv=trials["mep_uv"] + 1000)
    both = emg.paired_pulse_curve(pd.concat([trials.assign(intensity=110), louder]))
    assert both["ratio"].tolist() == [0.3, 1.5, 0.65, 1.25]


def test_the_ratio_interval_covers_the_truth():
    rng = np.random.default_rng(1)
    interval = np.repeat([0, 3], 15)
    covered = []
    for _ in range(100):
        amplitude = np.where(interval, 400, 1000) * rng.lognormal(0, 0.5, 30)
        row = emg.paired_pulse_curve(pd.DataFrame({"isi_ms": interval, "mep_uv": amplitude})).iloc[
            0
        ]
        covered.append(row["ratio_low"] < 0.4 < row["ratio_high"])
    assert 0.89 < np.mean(covered) < 0.99


def grid(spacing, amplitude):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(-30, 31, spacing)] * 2))
    return pd.DataFrame({"x_mm": x, "y_mm": y, "z_mm": 80.0, "mep_uv": amplitude(x, y)})


def test_a_map_small_enough_to_work_out(caplog):
    trials = grid(
        10, lambda x, y: np.select([(x == 0) & (y == 0), (x == 10) & (y == 0)], np.exp([8, 4]), 9)
    )
    repeats = trials.query("x_mm == 10 and y_mm == 0").sample(9, replace=True)
    stray = pd.DataFrame({"x_mm": [-230, np.nan], "y_mm": 540, "z_mm": 0, "mep_uv": 5000})
    found = emg.motor_map(pd.concat([trials, repeats, stray]))
    assert (len(found.sites), found.n_responding) == (49, 2)
    assert found.volume == pytest.approx(12)
    np.testing.assert_allclose(found.hot_spot_mm, [0, 0, 80])
    np.testing.assert_allclose(found.centre_of_gravity_mm, [10 / 3, 0, 80])
    assert found.distance_mm == pytest.approx(10 / 3)
    assert "leaves out 2" in caplog.text
    assert "not closed" not in caplog.text


def test_the_area_of_a_tilted_disc():
    flat = grid(2.5, lambda x, y: np.where(np.hypot(x, y) < 19, 500, 5))
    tilted = flat.assign(x_mm=0.6 * flat["x_mm"], z_mm=0.8 * flat["x_mm"])
    found = emg.motor_map(tilted, emg.EmgOptions(site_mm=1))
    assert found.area_mm2 == pytest.approx(np.pi * 19**2, rel=0.05)


def test_a_map_without_responses_or_without_area():
    with pytest.raises(InsufficientDataError, match="no map"):
        emg.motor_map(grid(10, lambda x, y: 5))
    line = emg.measure_excitability(grid(10, lambda x, y: 500).query("y_mm == 0"))
    assert list(line.omitted) == ["motor map area"]
    np.testing.assert_allclose(line.motor_map.centre_of_gravity_mm, [0, 0, 80], atol=1e-9)
