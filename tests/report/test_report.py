"""What the report says."""

import re
from copy import deepcopy
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest

from tmsnet import report
from tmsnet._result import Result
from tmsnet.clean import QualityReport
from tmsnet.report._page import Table, format_value
from tmsnet.viz._headings import heading


class Page(HTMLParser):
    """A page's tags, and its text by section. The key "" has what comes before the first."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.sections, self.title = [], {"": ""}, ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        inside = self.tags[-1][0] if self.tags else ""
        if inside == "h2" and text.strip():
            self.title = text
            self.sections[text] = ""
        elif inside not in ("script", "style"):
            self.sections[self.title] += text + " " * (inside in ("td", "th", "dt", "dd"))


@pytest.fixture(scope="module")
def page(finished):
    return Page(finished.path / "report.html")


def rewritten(result, tmp_path, **changes):
    return Page(report.write_report(replace(result, **changes), {}, tmp_path / "report.html"))


def test_warnings_and_findings_come_first_and_methods_last(finished, tmp_path):
    page = rewritten(finished, tmp_path, warnings=["Mind `input.unit`."], omitted={"pci": "Why."})
    always = ["Warnings", "Main findings", "Left out", "Cleaning", "Head", "TEP", "Sources"]
    always += ["Propagation", "Induced coupling", "Contrast", "Methods"]
    assert [title for title in page.sections if title in always] == always
    assert "Mind input.unit." in page.sections["Warnings"]
    assert "PCI Why." in page.sections["Left out"]


def test_warnings_are_ranked_and_linked_to_their_explanations(finished, tmp_path):
    warnings = ["OpenGL is not available.", "The response is weak: <none>."]
    page = rewritten(finished, tmp_path, warnings=warnings)
    in_order = r"May change a conclusion\s*The response is weak: <none>. weak-response\s*For the"
    assert re.search(in_order, page.sections["Warnings"])
    assert "To check" not in page.sections["Warnings"]
    assert ("a", {"href": "#warning-weak-response"}) in page.tags
    assert ("aside", {"id": "warning-weak-response"}) in page.tags
    assert "Record more trials" in page.sections["What the warnings mean"]


def test_a_result_sums_itself_up_in_a_console_and_a_notebook(finished):
    result = replace(finished, name="<s01>", warnings=["The response is weak: <none>."])
    text, html = repr(result), result._repr_html_()
    for words in (f"Kept {len(result.epochs)} of", "Source maxima", "conclusion: weak-response"):
        assert words in text and words in html
    assert "&lt;s01&gt;" in html and "&lt;none&gt;" in html
    assert "Tables: none" in repr(Result(path=result.path, name="empty"))


def test_simulated_data_are_called_so_and_real_data_are_not(finished, page, tmp_path):
    assert "These data are simulated" in page.sections[""]
    real = rewritten(finished, tmp_path, simulated=False)
    assert "simulated" not in " ".join(real.sections.values()).lower()


def test_the_page_stands_alone_even_with_pdf_figures(finished, page):
    addresses = [v for _, tag in page.tags for k, v in tag.items() if k in ("src", "href")]
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert sum(address.startswith("data:image") for address in addresses) == 2
    assert str(finished.path.parent) not in (finished.path / "report.html").read_text("utf-8")


def test_users_text_stays_text(page, hostile):
    assert hostile in page.sections["Induced coupling"]
    assert not [tag for _, tag in page.tags if "onerror" in tag]


def test_findings_give_the_numbers_of_the_tables(finished, page):
    findings = page.sections["Main findings"]
    counts = finished.epochs.metadata["condition"].value_counts()
    assert f"{counts['mep']} had an MEP and {counts['no-mep']} none" in findings
    for peak in finished.sources.query("condition == 'all'").itertuples():
        assert f"{peak.latency_ms:g} ms ({peak.peak})" in findings
    rises = finished.changes.query("measure == 'adtf' and difference > 0")
    assert f"The pulse raised {len(rises.drop_duplicates(['source', 'target']))} link" in findings


def test_a_difference_is_worded_with_its_sign(finished, tmp_path):
    row = {"measure": "adtf", "source": "A", "target": "B", "start_ms": 40.0, "stop_ms": 80.0}
    row |= {"difference": -0.1, "p_corrected": 0.004, "first": "mep", "second": "no-mep"}
    doubtful = row | {"source": "C", "p_corrected": 0.001, "link_significant": False}
    contrast = pd.DataFrame([row | {"link_significant": True}, doubtful])
    findings = rewritten(finished, tmp_path, contrast=contrast).sections["Main findings"]
    assert "C → B" not in findings
    assert "1 may come from a change in power" in findings
    assert "In MEP trials, against trials without an MEP" in findings
    assert "A → B is lower at 40–80 ms (corrected p = 0.004)" in findings


def test_withheld_copies_and_the_calibration_are_disclosed(finished, tmp_path):
    details = deepcopy(finished.details)
    details["connectivity"]["n_withheld_copies"] = 2
    edges = finished.edges.assign(withheld_copies="A -> C; B -> C")
    page = rewritten(finished, tmp_path, details=details, edges=edges)
    assert "Not counted: 2 weaker links" in page.sections["Main findings"]
    text = " ".join(page.sections.values())
    assert "A -> C; B -> C" in text and "taken for leakage and not counted (2 in all)" in text
    assert "corrected for electrode shifts" in text


def test_finding_nothing_is_said_plainly(finished, tmp_path):
    edges = finished.edges.assign(kind="ongoing")
    nothing = {"changes": finished.changes[:0], "contrast": finished.contrast[:0]}
    page = rewritten(finished, tmp_path, edges=edges, **nothing)
    assert "No link between the 3 ROIs changed" in page.sections["Main findings"]
    assert "Ongoing coupling" in page.sections["Main findings"]
    assert "No difference between MEP trials and" in page.sections["Main findings"]


def test_the_limits_of_the_link_test_are_given(finished, page, tmp_path):
    details = deepcopy(finished.details)
    assert details["connectivity"]["test_explanation"] in page.sections["Induced coupling"]
    details["connectivity"] |= {"on_average": True, "estimator": "kalman", "test": "phase"}
    del details["connectivity"]["baseline_ms"]
    average = rewritten(finished, tmp_path, details=details)
    assert "not coupling" in average.sections["Main findings"]
    assert "Wilke et al., 2008" in average.sections["Methods"]
    assert "Haufe" not in average.sections["Methods"]


def test_methods_follow_the_settings_and_cite_only_what_was_used(finished, page):
    methods = page.sections["Methods"]
    order = finished.details["connectivity"]["order"]
    for words in ("dSPM (Dale et al., 2000)", "ratio of 2.5", "99 surrogates", f"order {order}"):
        assert words in methods
    assert "Pascual-Marqui" not in methods
    cited = set(re.findall(r"\((\w[\w-]+)[^()]*, (\d{4})\)", methods))
    html = (finished.path / "report.html").read_text(encoding="utf-8")
    listed = set(re.findall(r"<li>[^<]*?(\w[\w-]+) [A-Z]+(?:,[^()<]*)? \((\d{4})\)\. ", html))
    assert cited == listed != set()


def test_a_result_that_stopped_early_says_so(finished, tmp_path):
    parts = ("path", "name", "settings", "epochs", "evokeds", "trials", "channels", "cleaning")
    early = Result(**{part: getattr(finished, part) for part in parts})
    page = rewritten(early, tmp_path)
    assert "stops before TEP measures" in page.sections["Left out"]
    assert not {"Sources", "Induced coupling", "Contrast"} & set(page.sections)
    assert "dSPM (" not in page.sections["Methods"]


def test_the_quality_report_has_advice_maps_and_tables(tmp_path):
    from viz_support import make_evoked

    info = make_evoked().info
    channels = pd.DataFrame({"name": info.ch_names, "mains_uv": range(len(info.ch_names))})
    quality = QualityReport({"channels": channels}, {"worst_channel": "C3"}, ["Use gel."], info)
    page = Page(report.write_quality_report(quality, "s<1>", tmp_path))
    assert "s<1>" in page.sections[""]
    assert "Use gel." in page.sections["Quality"]
    assert "Mains (µV)" in page.sections["Tables"]
    assert (tmp_path / "figures" / "quality.png").is_file()


def test_a_cut_table_says_that_it_is_cut(tmp_path):
    from tmsnet.report._page import Section, write_page

    section = Section("Long", [Table(pd.DataFrame({"trial": range(1000)}))])
    page = Page(write_page(tmp_path / "page.html", "Title", [section]))
    assert "The first 300 of 1000 rows" in page.sections["Long"]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (-0.012345, "−0.0123"),
        (12345.6, "12346"),
        (float("nan"), "–"),
        (True, "yes"),
        (2.5e-9, "2.5e−09"),
    ],
)
def test_values_are_rounded_for_reading(value, text):
    assert format_value(value) == text


def test_headings_carry_units():
    assert heading("mep_latency_ms") == "MEP latency (ms)"
    assert heading("gmfp_area_uv_ms") == "GMFP area (µV·ms)"
