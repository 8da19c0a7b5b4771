import mne
import numpy as np
import pandas as pd
import pytest
from emg_support import mep_wave

from tmsnet.errors import InputError
from tmsnet.pipeline._commands.mep import run_mep
from tmsnet.pipeline._settings import build_settings


def settings(**sections):
    return build_settings({"figures": {"dpi": 72}, **sections})


def values(summary, condition="all"):
    return summary.measures.query("condition == @condition").set_index("measure")["value"]


def test_the_brainsight_map(data_dir, tmp_path):
    export = data_dir / "emg/brainsight-mep-map.txt"
    summary = run_mep(export, tmp_path, settings())
    trials = pd.read_csv(tmp_path / "trials.tsv", sep="\t")
    assert list(trials)[:7] == [
        "trial",
        "onset_s",
        "kept",
        "reason",
        "condition",
        "mep_uv",
        "mep_latency_ms",
    ]
    assert len(trials) == 181
    centre = values(summary)[[f"centre_of_gravity_{axis}_mm" for axis in "xyz"]].to_numpy()
    strong = trials.query("vendor_uv > 200")[["x_mm", "y_mm", "z_mm"]]
    assert np.linalg.norm(centre - strong.mean()) < 8
    assert "Centre of gravity (mm): " in str(summary)
    assert (tmp_path / "figures/motor-map.png").stat().st_size > 5000
    assert "off the head" in (tmp_path / "report.html").read_text(encoding="utf-8")

    written = (tmp_path / "trials.tsv").stat().st_mtime_ns
    assert str(run_mep(export, tmp_path, settings())) == str(summary)
    assert (tmp_path / "trials.tsv").stat().st_mtime_ns == written


def test_the_brainvision_recording(data_dir, tmp_path):
    summary = run_mep(data_dir / "emg/Example Data 1.vhdr", tmp_path, settings())
    assert "in RFDI" in summary.sentence
    assert summary.trials["condition"].tolist() == ["mep"] * 20
    assert not summary.trials["preactivated"].any()


def test_a_recording_with_a_table_of_intensities_on_another_clock(tmp_path):
    rng = np.random.default_rng(0)
    intensity = rng.permutation(np.repeat(np.arange(30, 80, 5), 5))
    onsets = np.round(2 + np.cumsum(rng.uniform(1, 2, len(intensity))), 3)
    times = np.arange(int(onsets[-1] + 2) * 2000) / 2000
    data = rng.normal(0, 2, len(times))
    for onset, level in zip(onsets, intensity, strict=True):
        near = slice(round(onset * 2000), round(onset * 2000) + 200)
        data[near] += 2000 / (1 + np.exp((55 - level) / 3)) * mep_wave(times[near] - onset, 22)
    raw = mne.io.RawArray(data[None] * 1e-6, mne.create_info(["FDI"], 2000, "emg"), verbose="error")
    raw.set_annotations(mne.Annotations(onsets, 0, "TMS")).save(tmp_path / "emg_raw.fif")
    log = pd.DataFrame({"onset_s": onsets + 812.5, "intensity": intensity})
    log[1:].to_csv(tmp_path / "log.csv", index=False)

    with_log = settings(files={"trials": str(tmp_path / "log.csv")})
    summary = run_mep(tmp_path / "emg_raw.fif", tmp_path / "out", with_log)
    np.testing.assert_array_equal(summary.trials["intensity"], [np.nan, *intensity[1:]])
    assert values(summary)["resting_threshold"] == 45
    assert values(summary)["recruitment_midpoint"] == pytest.approx(55, abs=0.3)
    assert (tmp_path / "out/figures/recruitment.png").exists()

    log[["intensity"]][1:].to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match="has 49"):
        run_mep(tmp_path / "emg_raw.fif", tmp_path / "out", with_log)


def test_a_table_of_amplitudes_with_the_users_conditions(tmp_path):
    pd.DataFrame(
        {
            "condition": np.repeat(["before", "after"], 4),
            "isi_ms": [0, 0, 3, 3] * 2,
            "mep_uv": [900, 1100, 200, 400, 900, 1100, 700, 900],
        }
    ).to_csv(tmp_path / "meps.csv", index=False)
    summary = run_mep(tmp_path / "meps.csv", tmp_path / "out", settings())
    assert summary.trials["condition"].tolist() == ["before"] * 4 + ["after"] * 4
    assert values(summary, "before")["paired_pulse_ratio_3ms"] == pytest.approx(0.3)
    assert values(summary, "after")["paired_pulse_ratio_3ms"] == pytest.approx(0.8)
    assert (tmp_path / "out/figures/paired-pulse.png").exists()
