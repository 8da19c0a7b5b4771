"""The main job on a published TEP to left M1."""

import hashlib
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tmsnet

LEFT_HAND_AREA = np.array([-36, -19, 58])


@pytest.fixture(scope="module")
def recording(data_dir):
    return data_dir / "tep-left-m1" / "left-m1-ave.fif"


@pytest.fixture(scope="module")
def folder(recording, tmp_path_factory):
    out = tmp_path_factory.mktemp("real") / "out"
    tmsnet.run(recording, out, set={"figures.dpi": 60, "figures.only": ["summary", "network"]})
    return out


def distance_at_58_ms(folder, method):
    sources = pd.read_csv(folder / "sources.tsv", sep="\t")
    peak = sources.loc[(sources["latency_ms"] - 58).abs().idxmin()]
    assert abs(peak["latency_ms"] - 58) < 5
    assert peak["method"] == method
    assert peak["region"].endswith("-lh")
    return np.linalg.norm(peak[["mni_x", "mni_y", "mni_z"]].to_numpy(float) - LEFT_HAND_AREA)


def test_sloreta_puts_the_58_ms_peak_at_the_left_hand_area(folder):
    assert distance_at_58_ms(folder, "sLORETA") < 30


def test_minimum_norm_does_too(recording, tmp_path, cli):
    status, _, _ = cli("run", recording, "--out", tmp_path, "--method", "mne", "--until", "sources")
    assert status == 0
    assert distance_at_58_ms(tmp_path, "MNE") < 30
    assert not (tmp_path / "flow.tsv").exists()


def test_pcist_is_the_authors_value(folder):
    measures = pd.read_csv(folder / "measures.tsv", sep="\t").set_index("measure")
    assert measures.loc["pcist", "value"] == pytest.approx(35.068, rel=0.005)


def test_flow_is_the_sum_over_the_stored_adtf(folder):
    adtf = xr.load_dataset(folder / "connectivity.nc")["adtf"].sel(condition="all", band="alpha")
    assert np.allclose(adtf.sum("source"), 1)
    flow = pd.read_csv(folder / "flow.tsv", sep="\t").query("band == 'alpha'")
    for roi, rows in flow.groupby("roi"):
        others = (
            adtf.drop_sel(source=roi).sel(target=roi),
            adtf.drop_sel(target=roi).sel(source=roi),
        )
        assert np.allclose(rows["inflow"], others[0].mean("source"), atol=1e-5)
        assert np.allclose(rows["outflow"], others[1].mean("target"), atol=1e-5)


def test_the_graph_file_has_the_rois(folder):
    rois = pd.read_csv(folder / "rois.tsv", sep="\t")
    assert len(rois) >= 3
    assert set(nx.read_graphml(folder / "network-all.graphml")) == set(rois["name"])


def test_provenance_and_report_say_what_was_done(folder, recording):
    provenance = json.loads((folder / "provenance.json").read_text(encoding="utf-8"))
    assert provenance["format_version"] == 2
    assert hashlib.sha256(recording.read_bytes()).hexdigest() in provenance["inputs"].values()
    assert "mne" in provenance["packages"]
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "sLORETA" in report
    assert not tmsnet.load(folder).simulated


def test_plot_redraws_one_figure_elsewhere(folder, tmp_path, cli):
    arguments = ["sources", "--latency", 58, "--format", "svg", "--dpi", 60, "--out", tmp_path]
    assert cli("plot", folder, *arguments)[0] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["sources.svg"]
    assert "58 ms" in (tmp_path / "sources.svg").read_text(encoding="utf-8")
