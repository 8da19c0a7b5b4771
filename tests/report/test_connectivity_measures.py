"""A connectivity measure is declared once, and reports and figures name the one that was used."""

import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

import tmsnet
from tmsnet import viz
from tmsnet.simulate import SimulationOptions, simulate_epochs

SETTINGS = {
    "sources.indices": False,
    "connectivity.n_surrogates": 99,
    "contrast.n_permutations": 99,
    "figures": {"only": ["links"], "dpi": 50, "formats": ["png"]},
}

# The two rows that docs/architecture.md asks for, in place before the settings are imported.
NEW_MEASURE = f"""
import numpy as np
from tmsnet.connectivity._models.spectra import MEASURES, Measure, band_pdc

MEASURES["root"] = Measure("rPDC", "root of the PDC", lambda *given: np.sqrt(band_pdc(*given)))
from tmsnet.report._references import _WORKS

_WORKS["root"] = ("Doe, 2020", "Doe J (2020). A root.")

import tmsnet
settings = {SETTINGS | {"connectivity.measure": "root"}}
tmsnet.run("a-epo.fif", "root", recipe="none", rois="rois.csv", trials="trials.csv", set=settings)
"""


@pytest.fixture(scope="module")
def pdc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measures")
    simulation = simulate_epochs(SimulationOptions(n_trials=60, sfreq=250), seed=3)
    simulation.epochs.save(folder / "a-epo.fif")
    simulation.epochs.metadata[["trial", "mep_uv"]].to_csv(folder / "trials.csv", index=False)
    simulation.truth.sources.head(3).to_csv(folder / "rois.csv", index=False)
    return tmsnet.run(
        folder / "a-epo.fif",
        folder / "pdc",
        recipe="none",
        rois=folder / "rois.csv",
        trials=folder / "trials.csv",
        set=SETTINGS | {"connectivity.measure": "pdc"},
    )


def words_of(folder):
    page = (folder / "report.html").read_text("utf-8")
    return re.sub(r"<[^>]*>", " ", re.sub(r"(?s)<script.*?</script>", "", page))


def test_a_pdc_report_never_says_dtf(pdc):
    words = words_of(pdc.path)
    assert "partial directed coherence, PDC" in words
    assert "of each link over time and frequency" in words
    said = re.findall(r"(?i).{0,40}dtf.{0,40}", words + repr(pdc).replace(str(pdc.path), ""))
    assert [text for text in said if "with the response kept" not in text] == []  # propagation


@pytest.mark.parametrize("plot", ["plot_link_spectra", "plot_flow"])
def test_pdc_figures_say_so(pdc, plot):
    figure = getattr(viz, plot)(pdc.connectivity)
    labels = " ".join(text.get_text() for text in figure.findobj(Text))
    assert "PDC" in labels
    assert "DTF" not in labels


def test_a_measure_is_added_in_two_rows(pdc, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")  # a drawing helper would lack the rows
    folder = pdc.path.parent
    subprocess.run([sys.executable, "-c", NEW_MEASURE], cwd=folder, check=True)
    assert "root of the PDC, rPDC (Doe, 2020)" in words_of(folder / "root")
    with xr.open_dataset(folder / "root" / "connectivity.nc") as stored:
        np.testing.assert_allclose(stored["adtf"] ** 2, pdc.connectivity["adtf"])
