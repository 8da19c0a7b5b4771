"""What earlier releases stored opens whole, with the same values, and can be redrawn."""

import json
import re
import tarfile
import tomllib
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from study_support import run_here

import tmsnet
from tmsnet import viz
from tmsnet.cli import main
from tmsnet.head import load_head, template_head
from tmsnet.pipeline._folder.provenance import FORMAT_VERSION
from tmsnet.pipeline._settings import build_settings, read_toml
from tmsnet.pipeline._study.group.report import write_study_report
from tmsnet.report import write_report

HERE = Path(__file__).parent
RELEASES = sorted(path.name[7:-7] for path in HERE.glob("result-*.tar.xz"))
SMALL = viz.FigureOptions(dpi=50)
FIGURES_OF_0_2_0 = {
    "summary", "quality", "cleaning", "meps", "recruitment", "paired-pulse", "head", "electrodes",
    "channels", "time-frequency", "sources", "sources-conditions", "source-indices", "rois",
    "roi-series", "network", "edges", "flow", "links", "graph", "contrast", "interactive",
}  # fmt: skip


def unpack(name, folder):
    with tarfile.open(HERE / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def same(loaded, stored):
    return np.shape(loaded) == np.shape(stored) and np.allclose(
        loaded, stored, rtol=1e-12, atol=0, equal_nan=True
    )


def table_differences(name, loaded, path):
    """Against the file's text, read without tmsnet. A table may gain columns."""
    stored = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    if loaded is None or len(loaded) != len(stored):
        return [f"{name}: rows"]
    faults = []
    for column, text in stored.items():
        if column not in loaded:
            equal = False
        elif pd.api.types.is_numeric_dtype(values := loaded[column]) and values.dtype.kind != "b":
            equal = same(values.astype(float), pd.to_numeric(text, errors="coerce"))
        else:
            words = values.astype(object).where(values.notna(), "").astype(str).str.lower()
            equal = list(words) == list(text.replace("n/a", "").str.lower())
        faults += [] if equal else [f"{name}: {column}"]
    return faults


def dataset_differences(name, loaded, path):
    stored = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    return [f"{name}: {k}" for k in stored if k not in loaded or not loaded[k].equals(stored[k])]


def nested_differences(name, loaded, stored):
    """Dictionaries may gain keys."""
    if not isinstance(stored, dict):
        return [] if loaded == stored else [name]
    parts = ((f"{name}.{key}", loaded.get(key), value) for key, value in stored.items())
    return [fault for part in parts for fault in nested_differences(*part)]


def record_differences(result, folder):
    steps = json.loads((folder / "provenance.json").read_bytes())["steps"]
    details = {name: step["details"] for name, step in steps.items() if name != "report"}
    settings = tomllib.loads((folder / "settings.toml").read_text("utf-8"))
    del settings["format_version"]
    return [
        *nested_differences("details", result.details, details),
        *nested_differences("settings", result.settings, settings),
    ]


def result_differences(result, folder):
    """The parts of a loaded result that are not what the files in `folder` hold."""
    faults = record_differences(result, folder)
    further = [
        path for name in ("tep", "emg", "source-indices") for path in folder.glob(f"{name}/*")
    ]
    for path in [*folder.glob("*.tsv"), *further]:
        if path.suffix == ".tsv" and (path.parent == folder or path.stem != "measures"):
            loaded = result.tables.get(path.stem, getattr(result, path.stem, None))
            faults += table_differences(path.stem, loaded, path)
    for path in folder.glob("quality/*.tsv"):
        faults += table_differences("quality", result.quality.tables[path.stem], path)
    records = json.loads((folder / "cleaning" / "steps.json").read_bytes())
    for step, record in zip(result.cleaning, records, strict=True):
        if table := record.pop("files").get("table"):
            faults += table_differences(step.name, step.table, folder / "cleaning" / table)
        faults += nested_differences(step.name, vars(step), record)
    for name, file in (("connectivity", "connectivity"), ("time_frequency", "tep/time-frequency")):
        if (path := folder / f"{file}.nc").exists():
            faults += dataset_differences(name, getattr(result, name), path)
    epochs = mne.read_epochs(folder / "clean-epo.fif")
    arrays = {"epochs": (result.epochs.get_data(), epochs.get_data())}
    for evoked in mne.read_evokeds(folder / "tep-ave.fif"):
        arrays[f"evoked {evoked.comment}"] = result.evokeds[evoked.comment].data, evoked.data
    for path in folder.glob("sources-*-lh.stc"):
        name = path.name[8:-7]
        arrays[f"map {name}"] = result.stcs[name].data, mne.read_source_estimate(path).data
    return faults + [name for name, pair in arrays.items() if not same(*pair)]


def study_differences(study, folder):
    faults = record_differences(study, folder)
    faults += table_differences("recordings", study.recordings, folder / "recordings.tsv")
    faults += dataset_differences("data", study.data, folder / "group" / "data.nc")
    for path in folder.glob("group/*.tsv"):
        faults += table_differences(path.stem, study.tables.get(path.stem), path)
    for evoked in mne.read_evokeds(folder / "group" / "grand-ave.fif"):
        faults += [] if same(study.evokeds[evoked.comment].data, evoked.data) else [evoked.comment]
    return faults + result_differences(study.load("sub-03"), folder / "sub-03")


def test_every_released_format_has_a_sample(tmp_path):
    files = (unpack(f"result-{r}", tmp_path / r) / "result/provenance.json" for r in RELEASES)
    versions = {json.loads(file.read_bytes())["format_version"] for file in files}
    assert versions >= set(range(1, max(FORMAT_VERSION, 3)))


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_result_opens_whole(release, tmp_path):
    folder, untouched = (unpack(f"result-{release}", tmp_path / copy) / "result" for copy in "ab")
    result = tmsnet.load(folder)
    assert result_differences(result, untouched) == []
    assert list(result.evokeds) == list(result.stcs) == ["all", "mep", "no-mep"]
    assert [roi.name for roi in result.rois] == list(result.connectivity["source"].values)
    assert len(result.coregistration.electrodes) == 19
    assert "Source maxima" in repr(result)
    assert build_settings(read_toml(folder / "settings.toml")).clean.sfreq_hz == 200


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_study_opens_whole(release, tmp_path):
    folder, untouched = (unpack(f"study-{release}", tmp_path / c) / "study/result" for c in "ab")
    study = tmsnet.load(folder)
    assert study_differences(study, untouched) == []
    assert "recordings done" in repr(study) and "recordings done" in study._repr_html_()


def test_the_comparison_sees_changed_values(tmp_path):
    folder = unpack("result-0.2.0", tmp_path) / "result"
    result = tmsnet.load(folder)
    result.edges["strength"] *= 1 + 1e-6
    result.edges["source"] = result.edges["target"]
    result.flow = result.flow.drop(columns="inflow")
    result.peaks = result.peaks[1:]
    result.evokeds["mep"].data *= 1e6
    result.connectivity["adtf"] = result.connectivity["adtf"].rename(
        source="target", target="source"
    )
    del result.details["connectivity"]["rois"]["choice"]
    assert set(result_differences(result, folder)) == {
        "edges: strength", "edges: source", "flow: inflow", "peaks: rows", "evoked mep",
        "connectivity: adtf", "details.connectivity.rois.choice",
    }  # fmt: skip
    folder = unpack("study-0.2.0", tmp_path) / "study/result"
    study = tmsnet.load(folder)
    study.tables["tests"]["difference"] *= -1
    assert study_differences(study, folder) == ["tests: difference"]


def redraw(result, folder):
    """The figures that were drawn. One that fails is missing from them."""
    figures = viz.save_figures(result, folder, SMALL)
    assert write_report(result, figures, folder / "report.html").stat().st_size > 50_000
    return {name for name, paths in figures.items() if min(p.stat().st_size for p in paths) > 2000}


@pytest.mark.parametrize("release", RELEASES)
def test_every_figure_of_a_stored_result_is_drawn_again(release, tmp_path):
    result = tmsnet.load(unpack(f"result-{release}", tmp_path) / "result")
    without_data = {"edges", "recruitment", "paired-pulse", "time-frequency"}
    without_data = without_data if release == "0.1.0" else set()
    assert FIGURES_OF_0_2_0 - redraw(result, tmp_path / "figures") == without_data


def test_a_figure_that_cannot_be_redrawn_is_noticed(tmp_path):
    result = tmsnet.load(unpack("result-0.2.0", tmp_path) / "result")
    result.graph = result.graph.rename(columns={"time_ms": "time"})
    options = SMALL.model_copy(update={"only": ("flow", "graph")})
    assert list(viz.save_figures(result, tmp_path, options)) == ["flow"]


def test_the_plot_command_draws_movies_of_a_stored_result(tmp_path):
    folder = unpack("result-0.2.0", tmp_path) / "result"
    short = ["--set", "figures.window_ms=[60,70]", "--dpi", "50"]
    with pytest.raises(SystemExit, match="0"):
        main(["plot", str(folder), "sources-movie", "flow-movie", *short])
    assert len(list((folder / "figures").glob("*-movie.gif"))) == 2


@pytest.mark.parametrize("release", RELEASES)
def test_every_figure_of_a_stored_study_is_drawn_again(release, tmp_path):
    study = tmsnet.load(unpack(f"study-{release}", tmp_path) / "study/result")
    write_study_report(study, SMALL, tmp_path)
    expected = {"quality", "grand-averages", "contrast-1"}
    expected |= {"sources-1", "roc"} if release != "0.1.0" else set()
    assert {path.stem for path in (tmp_path / "figures").iterdir()} >= expected
    assert (tmp_path / "report.html").stat().st_size > 20_000


@pytest.mark.parametrize("release", RELEASES[2:])
def test_settings_files_that_a_user_kept_are_still_read(release, tmp_path):
    unpack(f"result-{release}", tmp_path)
    written = read_toml(tmp_path / "config.toml")
    read = build_settings(written).model_dump(mode="json")
    assert nested_differences("config", read, written) == []
    starter = tmp_path / "tmsnet.toml"  # from `tmsnet init`; every value in it is switched on
    text, count = re.subn(r"(?m)^# (?!.*\.\.\.$)", "", starter.read_text("utf-8"))
    starter.write_text(text, "utf-8")
    assert count > 100
    # A value that was set keeps its meaning, though the default has become "auto".
    assert build_settings(read_toml(starter)) == build_settings({"sources": {"snr": 3.0}})


@pytest.mark.parametrize("release", [RELEASES[0], RELEASES[-1]])
def test_a_stored_study_file_runs_again_into_its_folder(release, tmp_path):
    folder = unpack(f"study-{release}", tmp_path) / "study"
    stored = tmsnet.load(folder / "result")
    again = run_here(folder / "study.toml", folder / "result")
    assert again.failed.empty
    assert list(again.evokeds) == list(stored.evokeds) != []


@pytest.mark.parametrize("name", sorted(path.name[:-7] for path in HERE.glob("head-*.tar.xz")))
def test_a_stored_head_opens_whole(name, tmp_path):
    """It was built from a simulated T1, whose voxels were then blanked to save space."""
    head = load_head("sub-01", unpack(name, tmp_path) / "subjects")
    template = template_head()
    assert head.kind == "mri" and head.mri_path.exists()
    assert list(head.bem_surfaces()) == list(template.bem_surfaces())
    for atlas in ("desikan", "brodmann"):
        np.testing.assert_array_equal(head.atlas(atlas), template.atlas(atlas))
    white = np.vstack([head.surface("white", side)[0] for side in ("lh", "rh")])
    assert np.median(np.linalg.norm(head.to_mni(white) - template.mni, axis=1)) < 2
