"""A name or label in any script reaches the tables, figures, report and `tmsnet.load` unchanged."""

import html

import mne
import numpy as np
import pandas as pd
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from io_support import digitised
from study_support import CHANNELS, SETTINGS

import tmsnet
from tmsnet.io import InputOptions, read_recording
from tmsnet.io._internal import fif_names

TEXT = st.text(st.characters(categories=["L", "M", "N", "P", "S", "Zs"]), min_size=1, max_size=20)
PAIRS = st.lists(TEXT.filter(lambda text: text != "all"), min_size=2, max_size=2, unique=True)


def session(labels, muscle, electrode):
    """Trials of two conditions that differ, with an MEP, and an electrode off the 10-05 system."""
    rng, times = np.random.default_rng(0), np.arange(-420, 321) / 1000
    names = [*CHANNELS, electrode, muscle]
    data = rng.normal(0, 2, (24, len(names), len(times)))
    wave = np.exp(-0.5 * ((times - 0.06) / 0.01) ** 2)
    data[:, -2] += np.outer(np.tile([10, 30], 12), wave)
    data[:, -1] += 300 * np.sin(400 * times) * np.exp(-0.5 * ((times - 0.03) / 0.004) ** 2)
    points = digitised([*CHANNELS, "FC3"])[0]
    info = mne.create_info(names, 1000, ["eeg"] * (len(names) - 1) + ["emg"])
    places = dict(zip(names, points.values(), strict=False))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    events = np.column_stack([2000 * np.arange(24), np.zeros(24, int), np.tile([1, 2], 12)])
    event_id = dict(zip(labels, (1, 2), strict=True))
    return mne.EpochsArray(1e-6 * data, info, events, times[0], event_id, verbose="error")


def run(epochs, out, **options):
    chosen = SETTINGS | {"conditions": {"by": "marker"}} | options.pop("set", {})
    tmsnet.run(epochs, out, set=chosen, **options)
    return tmsnet.load(out)


def assert_unchanged(result, labels, muscle, electrode):
    assert set(result.evokeds) == set(result.peaks["condition"]) == {"all", *labels}
    assert set(result.epochs.event_id) == set(result.trials["condition"]) == set(labels)
    assert [result.evokeds[label].nave for label in labels] == [12, 12]
    assert result.epochs.ch_names[-1] == result.evoked.ch_names[-1] == electrode
    assert result.emg.ch_names == [muscle]
    assert {muscle, electrode} <= set(result.channels["name"])


@settings(max_examples=4, deadline=None, derandomize=True, database=None, phases=list(Phase)[:3])
@given(PAIRS, TEXT, TEXT)
@example(["条件（甲）", "&#123456;"], "سطح", "電極 {COLON}")
def test_any_text_through_a_run(tmp_path_factory, labels, muscle, electrode):
    names = f"EMG {muscle}", f"X {electrode}"
    result = run(session(labels, *names), tmp_path_factory.mktemp("out"), until="tep")
    assert_unchanged(result, labels, *names)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(PAIRS, PAIRS)
@example(["α", "β"], ["ü", "u"])
@example(["a;b:1", "a_b:1"], ["a very long channel näme 1", "a very long channel näme 2"])
def test_any_text_through_a_fif_file(tmp_path_factory, labels, names):
    folder, info = tmp_path_factory.mktemp("fif"), mne.create_info(names, 100, "eeg")
    info["bads"] = names[1:]
    averages = [mne.EvokedArray(np.eye(2), info, comment=label) for label in labels]
    fif_names.write_evokeds(averages, folder / "a-ave.fif")
    for evoked, label in zip(fif_names.read_evokeds(folder / "a-ave.fif"), labels, strict=True):
        assert (evoked.comment, evoked.ch_names, evoked.info["bads"]) == (label, names, names[1:])
        assert evoked.info["description"] is None
    assert [average.comment for average in averages] == labels


def test_text_reaches_the_contrasts_the_figures_and_the_report(tmp_path):
    labels, names = ["α_peak <b>&$x$", "TMS;110% «θ»"], ["EMG Rücken", "Ω1"]
    rois = pd.DataFrame({"name": ["моторная/л", "M1; δεξιά"], "x": [-36, 36], "y": -19, "z": 58})
    rois.to_csv(tmp_path / "rois.tsv", sep="\t", index=False)
    quick = {
        "sources": {"indices": False},
        "connectivity": {"window_ms": [60, 100], "n_surrogates": 99, "bands_hz": {"β": [13, 30]}},
        "contrast": {"n_permutations": 99},
        "figures": {"only": ["channels", "roi-series"], "formats": ["png", "svg"], "dpi": 100},
    }
    out = tmp_path / "out"
    result = run(session(labels, *names), out, set=quick, rois=tmp_path / "rois.tsv")
    assert_unchanged(result, labels, *names)
    assert set(result.contrast[["first", "second"]].stack()) == set(labels)
    assert set(result.stcs) == set(result.connectivity["condition"].values) == {"all", *labels}
    assert result.coregistration.info.ch_names[-1] == names[1]
    report = html.unescape((out / "report.html").read_text("utf-8"))
    drawn = html.unescape("".join(path.read_text("utf-8") for path in out.glob("figures/*.svg")))
    assert [text for text in [*labels, *names, *rois["name"]] if text not in report] == []
    assert [text for text in [*labels, names[1], *rois["name"]] if text not in drawn] == []

    assert mne.read_epochs(out / "emg-epo.fif", verbose="error").ch_names == ["EMG Rucken"]
    assert set(read_recording(out / "clean-epo.fif").event_id) == set(labels)
    again = read_recording(out / "tep-ave.fif", InputOptions(condition=labels[0]))
    assert (again.comment, again.ch_names[-1]) == (labels[0], names[1])
