"""A run's oscillations at ROIs, from the simulator's known links to the figures and the page."""

from dataclasses import replace

import pytest
from viz_support import drawn_texts, layout_faults

import tmsnet
from tmsnet import report, viz


def test_the_link_of_mep_trials_raises_induced_power_at_its_target(finished):
    table = tmsnet.load(finished.path).tables["contrast-oscillations"]
    (row,) = table.query("measure == 'induced_power' and kind == 'roi'").itertuples()
    assert (row.source, row.first, row.unit) == ("S1-lh", "mep", "dB")
    assert row.difference > 0 and row.start_ms <= 100 and row.stop_ms >= 160
    assert not finished.contrast["measure"].isin(table["measure"]).any()


def test_the_tested_grid_holds_the_mean_of_the_channels_maps(finished):
    cell = {"condition": "mep", "freq": 45, "time": 0.1}
    at_site = finished.oscillations.sel(place="site").sel(cell).to_dataarray()
    maps = finished.time_frequency[list(finished.oscillations)].sel(cell).mean("channel")
    assert at_site.values == pytest.approx(maps.to_dataarray().values, rel=1e-3, abs=0)


@pytest.mark.parametrize("name", ["time-frequency-rois", "contrast-oscillations"])
def test_the_figures_name_the_roi_and_have_room(finished, name):
    figure = viz.draw_figure(finished, name, viz.FigureOptions(dpi=50))
    assert any("S1-lh" in text for text, _ in drawn_texts(figure))
    assert not layout_faults(figure)


def test_the_page_has_the_finding_and_the_method(finished, tmp_path):
    page = (finished.path / "report.html").read_text("utf-8")
    assert "Significant differences of oscillations" in page and "pseudo-values" in page
    tables = finished.tables | {
        "contrast-oscillations": finished.tables["contrast-oscillations"][:0]
    }
    path = report.write_report(replace(finished, tables=tables), {}, tmp_path / "report.html")
    assert "oscillations do not differ significantly" in path.read_text("utf-8")
