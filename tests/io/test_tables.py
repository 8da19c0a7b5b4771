"""Text, users' tables and written tables."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tmsnet.errors import InputError, LimitError
from tmsnet.io import (
    read_covariates,
    read_rois,
    read_table,
    read_text,
    read_trial_table,
    read_written_table,
    write_table,
)

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)

ROIS = "name,x,y,z,radius_mm\nM1 côté,-37.5,-21,58.25,10\nS1,-40,-30.5,55,8\n"
EUROPEAN = ROIS.replace(",", ";").replace(".", ",")
EXPECTED = [["M1 côté", -37.5, -21, 58.25, 10], ["S1", -40, -30.5, 55, 8]]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(content, encoding="utf-8"):
        path = folder / "table.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end, file, said):
    assert read_text(file(ROIS.replace("\n", end), encoding)) == ROIS
    assert said() == ""


def test_a_code_page_is_a_stated_guess(file, said):
    assert read_text(file("MEP (µV)", "cp1252")) == "MEP (µV)"
    assert said() == ""
    assert read_text(file(ROIS, "cp1252")) == ROIS
    assert "'côté'" in said()
    assert read_text(file("Łódź", "cp1250"), encoding="cp1250") == "Łódź"


@pytest.mark.parametrize(
    "text",
    [
        ROIS,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        ROIS.replace(",", " , "),
        ROIS.replace(",", "   ").replace("M1 côté", '"M1 côté"'),
        ROIS.replace("-", "−").replace("ô", "o\u0302"),
        ROIS.replace("\n", ",,\n\n,,,,,,\n"),
        "Regions, from the pilot; v2\n\n" + ROIS + "# checked\n",
        "# " + ROIS,
        "```csv\n" + ROIS.replace(" ", "\xa0").replace("-21", "－２１") + "```\n",
        ROIS.replace("name,x,y,z,radius_mm", "ROI Name,MNI X,Y (mm),Z [MM],Radius"),
        ROIS.replace("radius_mm", "Radius (cm)").replace(",10", ",1").replace(",8\n", ",0.8\n"),
        ',name,x,y,z,radius_mm\n0,M1 côté,"-37,5",-21,"58,25",10\n1,S1,-40,"-30,5",55,8',
    ],
)
def test_spellings_of_one_table(text, file, said):
    rois = read_rois(file(text))
    assert list(rois) == ["name", "x", "y", "z", "radius_mm"]
    assert (rois.to_numpy().tolist(), said()) == (EXPECTED, "")


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_workbooks(tmp_path):
    path = tmp_path / "a.xlsx"
    header = ["Name", "X", "Y", "Z", "Radius (mm)"]
    workbook(path, [["Notes"]], [["Regions"], [], [None, *header], *([None, *r] for r in EXPECTED)])
    assert read_rois(path).to_numpy().tolist() == EXPECTED

    book = workbook(path, [["subject", "age"], [7, 31.125], ["08", "n/a"]])
    book.active["A2"].number_format = "00"
    book.save(path)
    assert read_covariates(path).fillna(0).to_numpy().tolist() == [["07", 31.125], ["08", 0]]

    workbook(path, [["mep_uv"], [100], ["=A2*2"]])
    with pytest.raises(InputError, match=r"line 3.*not a number"):
        read_trial_table(path)


def test_xml_entities_in_a_workbook_are_not_expanded(tmp_path):
    workbook(tmp_path / "a.xlsx", [["mep_uv"], [100]])
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            if name.endswith("sheet1.xml"):
                content = b'<!DOCTYPE a [<!ENTITY b "5">]>' + content.replace(b">100<", b">&b;<")
            new.writestr(name, content)
    with pytest.raises(InputError, match="xlsx workbook"):
        read_trial_table(tmp_path / "b.xlsx")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("trial;mep_uv\n0;1.234,5\n1;1.200\n", [1234.5, 1200]),
        ('trial,mep_uv\n0,"1,234.5"\n1,"1,200"\n', [1234.5, 1200]),
        ("trial;mep_uv\n0;1,234\n1;87\n", [1.234, 87]),
        ("trial\tmep_uv\n0\t1 234,5\n1\tNA\n", [1234.5, np.nan]),
        ("MEP (µV)\n12,5\n80\n", [12.5, 80]),
        ("Pulse no.\tMEP amplitude [mV]\n0\t1.234\n1\t\n", [1234, np.nan]),
        ("MEP\n\nAmplitude\tLatency\n1200\t22\n30\t-\n", [1200, 30]),
    ],
)
def test_numbers_and_units(text, values, file):
    np.testing.assert_allclose(read_trial_table(file(text))["mep_uv"], values)


def test_trials_count_from_zero(file, said):
    table = read_trial_table(file("Trial,Condition,Latency,ISI (s)\n2,01,0.021,0.003\n1,NA,,\n"))
    assert table["trial"].tolist() == [1, 0]
    assert table["condition"].tolist() == ["01", "NA"]
    assert table.loc[0, ["mep_latency_ms", "isi_ms"]].tolist() == [21, 3]
    assert "taken to be the first pulse" in said()


def test_what_is_left_out_is_reported(file, said):
    assert len(read_trial_table(file("trial,mep_uv\n0,80\n1,100\nMean,90\nSD,14\n"))) == 2
    assert "line 4 ('Mean')" in said()
    assert list(read_trial_table(file("condition,MEP right hand\na,80\n"))) == ["condition"]
    assert "mep_right_hand was not read" in said()


def test_covariates(file):
    table = read_covariates(
        file("participant_id\tSession\tAge (y)\tSex\n01\t1\t30,5\tF\n01\t2\tn/a\tM\n")
    )
    assert list(table) == ["subject", "session", "age_y", "sex"]
    assert table.iloc[0].tolist() == ["01", "1", 30.5, "F"]


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_rois, "", "is empty"),
        (read_rois, "name,x,y,z\n", "no rows"),
        (read_rois, "M1,-37,-21,58\n", "no header row with the columns name, x, y, z"),
        (read_rois, "name,x,y,z\nM1,-37,5,-21,58\n", "line 2 has more values"),
        (read_rois, "name,x,y,z\nM1,-37,-21\n", "line 2, column 'z': a value is needed"),
        (read_rois, "name,x,y,z\nM1,-37,inf,5\n", "'inf' is not a number"),
        (read_rois, "name,x,y,z\nM1,128,110,170\n", "not voxels"),
        (read_rois, "name,x,y,z\nM1,-0.037,-0.021,0.058\n", "metres"),
        (read_rois, "name,x,y,z\nM1,1,2,3\nM1,4,5,6\n", "line 3.*twice"),
        (read_rois, "name,x,y,z,X\nM1,1,2,3,4\n", "mean the same"),
        (read_rois, b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (read_rois, b"\x80\x04\x95\x00\x00\x00\x00abcdefghijk", "not a text file"),
        (read_trial_table, "trial\tmep_uv\n0\t1,234\n1\t870\n", "thousands separator"),
        (read_trial_table, "trial;mep_uv\n0;1.234\n1;870\n", "thousands separator"),
        (read_trial_table, "trial;mep_uv\n0;1.5\n1;8,5\n", "decimal comma, and others a point"),
        (read_trial_table, "mep\n0.8\n1.5\n", "could be mV or µV"),
        (read_trial_table, "condition\nsham\nreal\nSham.\n", "'sham', 'Sham.'"),
        (read_trial_table, "trial,condition\n0,n/a\n", "say nothing"),
        (read_trial_table, "mep_uv\n-80\n", "negative"),
        (read_trial_table, "trial,mep_uv\n5,80\n", "start at 5"),
        (read_trial_table, "trial,mep_uv\n0,80\n0,90\n", "already has a row"),
        (read_trial_table, 'trial,condition\n0,"a\n1,b\n', "not closed"),
        (read_trial_table, "condition,amplitude_uv,MEP (mV)\na,80,1\n", "could be mep_uv"),
        (read_trial_table, "condition,MEP FDI (uV),mep_apb\na,80,1\n", "mep_fdi_uv, mep_apb"),
        (read_covariates, "subject,age\n1,30\n2,4O\n3,50\n", "line 3.*'4O' is not a number"),
        (read_covariates, "subject,age\n1,30\n1,40\n", "already has a row"),
    ],
)
def test_ambiguous_and_faulty_tables(reader, text, cause, file):
    with pytest.raises(InputError, match=cause):
        reader(file(text))


def test_too_many_rois(file):
    with pytest.raises(LimitError, match="257 ROIs"):
        read_rois(file("name,x,y,z\n" + "".join(f"r{i},1,2,3\n" for i in range(257))))


@seeded
@given(
    st.lists(
        st.tuples(st.text('aé ,;"', max_size=6).map("a{}0".format), st.floats(-1e7, 1e7)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (";", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "My table\n\n", "Exported 1.2.2020, 12:00\n"]),
)
def test_what_pandas_writes_is_read_back(file, rows, dialect, encoding, title):
    table = pd.DataFrame(rows, columns=["label", "value"])
    text = table.to_csv(sep=dialect[0], decimal=dialect[1], index=False, float_format="%.17e")
    read = read_table(file(title + text, encoding), required=["label"], numeric=["value"])
    assert read.to_numpy().tolist() == table.to_numpy().tolist()


@seeded
@given(st.binary(max_size=60) | st.text('0159.,;\t\n"# e-', max_size=60).map("x,y\n{}".format))
def test_any_content_is_read_or_refused(file, content):
    try:
        table = read_table(file(content), numeric=["x", "y"])
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert len(table) > 0


TRICKY = st.sampled_from(
    ["01", "1", "NA", "n/a", "True", "", "=1+1", "'=1", "-5", "1e5", "nan", "inf"]
)


@seeded
@given(
    st.lists(
        st.tuples(TRICKY | st.text(), st.floats(), st.integers(-(2**62), 2**62), st.booleans()),
        min_size=1,
    )
)
def test_written_tables_come_back_exactly(file, rows):
    table = pd.DataFrame(rows, columns=["=text", "real", "whole", "flag"])
    path = file("")
    write_table(table, path)
    assert_frame_equal(read_written_table(path), table, check_exact=True)


def test_written_tables_open_in_pandas_and_run_no_formula(tmp_path):
    texts = ["=SUM(A1)", "+a", "-b", "@c", "\t=d", "mep", None]
    table = pd.DataFrame(
        {"name": texts, "x": [-1.5] * 6 + [np.nan], "n": pd.array([1] * 6 + [None])}
    )
    write_table(table, tmp_path / "a.tsv")
    plain = pd.read_csv(tmp_path / "a.tsv", sep="\t")
    assert plain["name"][:6].tolist() == [f"'{text}" for text in texts[:5]] + ["mep"]
    assert plain["x"].sum() == -9
    assert (tmp_path / "a.tsv").read_text().endswith("mep\t-1.5\t1\nn/a\tn/a\tn/a\n")
    assert_frame_equal(read_written_table(tmp_path / "a.tsv"), table)
    assert read_table(tmp_path / "a.tsv")["name"][0] == "=SUM(A1)"


def test_an_empty_written_table_keeps_its_columns_and_a_cut_one_is_refused(tmp_path, file):
    write_table(pd.DataFrame(columns=["a", "b"]), tmp_path / "a.tsv")
    assert list(read_written_table(tmp_path / "a.tsv")) == ["a", "b"]
    with pytest.raises(InputError, match="damaged"):
        read_written_table(file("a\tb\n1\t2.5"))
