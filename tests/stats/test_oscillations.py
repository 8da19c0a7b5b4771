"""Each kind of oscillation shows in its own kind of power, in a recording and across people."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from study_support import CHANNELS, run_here, write_study
from tep_support import background
from viz_support import layout_faults

from tmsnet import stats, tep, viz
from tmsnet.errors import InputError, WindowError
from tmsnet.pipeline._study.group.report import write_study_report

SFREQ = 125.0
TIMES = np.arange(-115, 90) / SFREQ
AT_C3 = tep.TepOptions(site="C3")
QUICK = stats.ContrastOptions(n_permutations=199, alpha=0.01)
ENVELOPE = np.exp(-0.5 * ((TIMES - 0.25) / 0.06) ** 2)
PATTERN = np.array([1, 0.5, -0.5, 2, 0.5, -1.5, 1, 0, -1.5, -1.5])[:, None]


def trials(rng, n, change=None):
    phase = rng.uniform(0, 2 * np.pi, (2, n, 1, 1))
    falling = 1 - 0.8 * np.exp(-0.5 * ((TIMES - 0.35) / 0.1) ** 2) * (change == "fall")
    wave = 2 * falling * np.sin(2 * np.pi * 10 * TIMES + phase[0])
    shift = {"locked": 0, "opposite": np.pi, "random": phase[1]}
    if change in shift:
        wave = wave + 1.5 * ENVELOPE * np.sin(2 * np.pi * 22 * TIMES + shift[change])
    return 2 * background(rng, (n, len(CHANNELS), len(TIMES)), SFREQ) + PATTERN * wave


def as_epochs(*parts):
    info = mne.create_info(CHANNELS, SFREQ, "eeg").set_montage("fsaverage_1005")
    return mne.EpochsArray(1e-6 * np.concatenate(parts), info, tmin=TIMES[0], verbose="error")


def contrast(first, second, tep=AT_C3, **arguments):
    labels = np.repeat(["a", "b"], [len(first), len(second)])
    epochs = as_epochs(first, second)
    return stats.contrast_oscillations(epochs, labels, ("a", "b"), QUICK, tep=tep, **arguments)


@pytest.mark.parametrize(
    ("change", "measures", "sign", "hz"),
    [
        ("locked", {"total_power", "evoked_power", "ppc"}, 1, 22),
        ("random", {"total_power", "induced_power"}, 1, 22),
        ("fall", {"total_power", "induced_power"}, -1, 10),
    ],
)
def test_each_change_shows_in_its_own_kind_of_power(change, measures, sign, hz):
    rng = np.random.default_rng(0)
    found = contrast(trials(rng, 50, change), trials(rng, 120))
    assert set(found["measure"]) == measures
    assert (sign * found["difference"] > 0).all()
    assert (found["low_hz"].le(hz) & found["high_hz"].ge(hz)).all()
    assert (found["start_ms"].le(300) & found["stop_ms"].ge(250)).all()


def test_a_response_that_differs_in_phase_alone_is_no_difference_of_power():
    rng = np.random.default_rng(1)
    assert contrast(trials(rng, 50, "locked"), trials(rng, 50, "opposite")).empty


def test_what_is_left_in_the_filled_window_is_not_tested():
    rng = np.random.default_rng(2)
    spoilt, clean = trials(rng, 40), trials(rng, 40)
    spoilt[..., np.isclose(TIMES, 0.048)] += 8 * PATTERN
    assert "evoked_power" in set(contrast(spoilt, clean)["measure"])
    assert contrast(spoilt, clean, fill_window=(-0.002, 0.06)).empty


def test_channels_and_rois_are_named():
    rng = np.random.default_rng(3)
    first, second = trials(rng, 40), trials(rng, 40)
    first[:, CHANNELS.index("P4")] += 6 * ENVELOPE * np.sin(2 * np.pi * 30 * TIMES)
    series = 1e-9 * np.concatenate([first, second])[:, [0, CHANNELS.index("P4")]]
    coords = {"roi": ["quiet", "busy"], "time": TIMES}
    rois = xr.DataArray(series, coords, ("trial", "roi", "time"), attrs={"unit": "A·m"})
    everywhere = tep.TepOptions(site="F3", time_frequency={"channels": "all"})
    found = contrast(first, second, everywhere, rois=rois).query("measure == 'evoked_power'")
    channel, roi = (found[found["kind"] == kind].iloc[0] for kind in ("channel", "roi"))
    assert (channel["source"], channel["unit"]) == ("P4", "µV²")
    assert (roi["source"], roi["unit"]) == ("busy", "(nA·m)²")
    assert 1 < roi["difference"] < 6**2 / 2  # the burst's power at its peak
    with pytest.raises(InputError, match="80 trials"):
        contrast(first, second, rois=rois[1:])


def test_trials_that_are_too_short_are_refused():
    epochs = as_epochs(trials(np.random.default_rng(4), 20)).crop(-0.1, 0.3)
    with pytest.raises(WindowError, match="longer epochs"):
        stats.contrast_oscillations(epochs, ["a", "b"] * 10, ("a", "b"), tep=AT_C3)


def test_the_maps_go_down_to_4_hz_where_the_trials_allow_and_keep_the_ersp():
    epochs = as_epochs(trials(np.random.default_rng(5), 20, "locked"))
    found = tep.measure_tep(epochs.average(), epochs, AT_C3, fill_window=(-0.002, 0.05))
    maps, plain = found.time_frequency, tep.time_frequency(epochs, AT_C3)
    assert (maps["freq"][0], plain["freq"][0]) == (4, 6)
    for name in ("ersp", "itc", "response_db"):
        np.testing.assert_allclose(maps[name].sel(freq=plain["freq"]), plain[name], atol=1e-3)
    assert maps["ersp"].notnull().all()
    masked = maps["time"][maps["ppc"].isel(channel=0).sel(freq=20).isnull()]
    assert [masked.min(), masked.max()] == pytest.approx([-0.058, 0.106], abs=1 / SFREQ)
    assert not layout_faults(viz.plot_time_frequency(maps, viz.FigureOptions(dpi=50)))
    short = epochs.crop(-0.52, None)
    assert tep.time_frequency(short, AT_C3, down_to_hz=4)["freq"][0] == 5


def test_a_study_finds_an_induced_burst_at_unequal_trial_counts(tmp_path):
    rng, recordings = np.random.default_rng(6), []
    for person in range(8):
        epochs = as_epochs(trials(rng, 20, "random"), trials(rng, 40))
        epochs.save(tmp_path / f"{person}-epo.fif", verbose="error")
        recordings.append({"subject": str(person), "file": f"{person}-epo.fif", "trials": "t.csv"})
    meps = pd.DataFrame({"trial": range(60), "mep_uv": np.repeat([400, 10], [20, 40])})
    meps.to_csv(tmp_path / "t.csv", index=False)
    settings = {"site": "C3", "time_frequency": {"step_hz": 13}, "late": {"n_permutations": 99}}
    study = run_here(
        write_study(
            tmp_path, recordings, tep=settings, group={"alpha": 0.01, "measures": ["gmfp"]}
        ),
        tmp_path / "out",
    )
    table = pd.read_csv(tmp_path / "out" / "group" / "oscillations.tsv", sep="\t")
    found = table[table["significant"]]
    assert set(table["measure"]) == {"total_power", "evoked_power", "induced_power", "ppc"}
    assert set(found["measure"]) == {"total_power", "induced_power"}
    assert set(found["contrast"]) == {"mep − no-mep"}
    assert (found["difference"].gt(0) & found["low_hz"].le(22) & found["high_hz"].ge(22)).all()
    assert not study.tables["tests"]["family"].str.contains("oscillations").any()

    write_study_report(study, viz.FigureOptions(dpi=50), tmp_path)
    assert (tmp_path / "figures" / "contrast-1-oscillations.png").is_file()
    assert "Induced power" in (tmp_path / "report.html").read_text("utf-8")
