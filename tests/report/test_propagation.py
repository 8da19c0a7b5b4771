"""What the terminal and the report say of propagation, and of induced coupling."""

import re
from copy import deepcopy
from dataclasses import replace

import pandas as pd
import pytest
from viz_support import make_result, with_propagation

from tmsnet import report
from tmsnet.viz._internal import Subject
from tmsnet.viz._options import FigureOptions


def page_text(result, folder):
    html = report.write_report(result, {}, folder / "report.html").read_text(encoding="utf-8")
    return " ".join(re.sub("<[^>]+>", " ", html).replace("&#39;", "'").split())


@pytest.fixture(scope="module")
def travelling(finished):
    """M1-lh, then M1-rh 20 ms later with its size, then SMA-lh 45 ms later regardless."""
    made = with_propagation(make_result())
    rows = made.contrast[made.contrast["measure"].str.startswith("propagation:")]
    earlier = rows.head(1).assign(measure="propagation:onset", source="SMA-lh", difference=-3.0)
    return replace(finished, propagation=made.propagation, contrast=pd.concat([rows, earlier]))


def test_the_terminal_leads_with_the_response(travelling):
    text = repr(travelling)
    assert text.index("Where the response went") < text.index("Induced coupling")
    assert re.search(r"M1-rh: at 37 ms .*, 20 ms after M1-lh; their sizes vary together", text)
    assert re.search(r"SMA-lh: at 62 ms .*, 45 ms after M1-lh; order only", text)
    assert "mep against no-mep: the onset in SMA-lh is earlier by 3 ms, p =" in text
    assert re.search(r"outflow from M1-lh is higher by [\d.]+, \d+ to \d+ ms", text)


def test_the_report_tells_order_from_trials(travelling, tmp_path):
    text = page_text(travelling, tmp_path)
    assert "Main findings The response reached 3 of the 8 ROIs: M1-lh at 17 ms" in text
    assert "In the path M1-lh → M1-rh (20 ms), the target's size also follows" in text
    assert "Only the order of the onsets supports the path M1-lh → SMA-lh (45 ms)" in text
    assert "the onset in SMA-lh is earlier by 3 ms (corrected" in text
    assert "propagation:" not in text


def test_a_response_under_way_has_bounds_and_no_onset(travelling):
    responses = travelling.propagation.responses.copy()
    responses.loc[0, ["onset_ms", "onset_low_ms", "onset_high_ms"]] = 8.0, 0.0, 8.0
    text = repr(
        replace(travelling, propagation=replace(travelling.propagation, responses=responses))
    )
    assert "M1-lh: by 8 ms\n" in text and "at least 20 ms after M1-lh" in text


def test_no_response_is_said_plainly(finished, tmp_path):
    result = replace(finished, propagation=with_propagation(make_result(), ()).propagation)
    assert "no response stands out" in repr(result)
    assert "No response stands out" in page_text(result, tmp_path)


@pytest.mark.parametrize("fit", ["project", "keep", "average"])
def test_coupling_is_called_induced_only_without_the_tep(finished, tmp_path, fit):
    settings, details = deepcopy(finished.settings), deepcopy(finished.details)
    settings["connectivity"]["model"]["evoked"] = "keep" if fit == "keep" else "project"
    details["connectivity"]["on_average"] = fit == "average"
    result = replace(finished, settings=settings, details=details)
    note = Subject(result, FigureOptions()).note_on("network")
    for text in (repr(result), page_text(result, tmp_path), note):
        assert ("induced coupling" in text.lower()) == (fit == "project")
        assert ("TEP was removed first" in text) == (fit == "project")
