"""Programs written against the released interface keep working."""

import ast
import inspect
import shutil
import subprocess
import sys
from pathlib import Path
from typing import is_typeddict

import pandas as pd
import pytest
import samples_support as samples
import typer
from interface_support import (
    arguments,
    breaks,
    code_interface,
    flags,
    from_text,
    output_interface,
    settings,
)
from pydantic import create_model
from study_support import run_here

import tmsnet
from tmsnet._core import details

RELEASED = from_text((Path(__file__).parent / "interface.txt").read_text("utf-8"))


def released(*prefixes):
    chosen = {name: words for name, words in RELEASED.items() if name.startswith(prefixes)}
    assert chosen
    return chosen


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    samples.run_recording(folder)
    samples.run_commands(folder)
    return folder


def test_names_arguments_defaults_and_flags_are_as_released():
    # An SNR of 3 misplaced sources in dense caps, so this one default was corrected to "auto".
    corrected = {
        "tmsnet.pipeline.Settings has lost sources.snr=3.0",
        "tmsnet.source.SourceOptions has lost snr=3.0",
    }
    assert set(breaks(released("tmsnet", "command:"), code_interface())) <= corrected


@pytest.mark.parametrize("kind", ["result", "qc", "mep"])
def test_columns_and_details_are_as_released(kind, outputs):
    assert breaks(released(f"{kind}:"), output_interface(kind, outputs / kind)) == []


def test_columns_and_details_of_a_study_are_as_released(tmp_path):
    folder = samples.run_study(tmp_path, run_here).path
    assert breaks(released("study:"), output_interface("study", folder)) == []


def test_a_lost_column_table_or_detail_is_a_break(outputs, tmp_path):
    folder = Path(shutil.copytree(outputs / "result", tmp_path / "result"))
    edges = pd.read_csv(folder / "edges.tsv", sep="\t").rename(columns={"strength": "weight"})
    edges.to_csv(folder / "edges.tsv", sep="\t", index=False)
    (folder / "flow.tsv").unlink()
    provenance = folder / "provenance.json"
    provenance.write_bytes(provenance.read_bytes().replace(b'"stable_share"', b'"stable"'))
    assert breaks(released("result:"), output_interface("result", folder)) == [
        "result:details.connectivity has lost stability.stable_share",
        "result:edges.tsv has lost strength",
        "result:flow.tsv is gone",
    ]


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda data, order=5, rate=None, *, seed=0, new=1: 0, None),
        (lambda data=None, order=5, seed=0: 0, None),
        (lambda data, order=5, *, seed=0, rate: 0, "now needs rate"),
        (lambda data, order=6, *, seed=0: 0, "has lost order=5"),
        (lambda data, order, *, seed=0: 0, "now needs order"),
        (lambda data, rate=None, order=5, *, seed=0: 0, "has lost 1:order"),
        (lambda data, *, order=5, seed=0: 0, "has lost 1:order"),
        (lambda data, /, order=5, *, seed=0: 0, "has lost data"),
        (lambda data, order=5, *, random_state=0: 0, "has lost seed"),
    ],
)
def test_which_changes_of_a_function_are_breaks(later, expected):
    found = breaks({"f": arguments(lambda data, order=5, *, seed=0: 0)}, {"f": arguments(later)})
    assert f"f {expected}" in found if expected else found == []


def test_a_changed_default_of_a_setting_or_flag_is_a_break():
    def interface(default, **more):
        inner = create_model("Inner", width=(int, default), **more)
        app = typer.Typer(add_completion=False)
        app.command()(lambda seed=default: None)
        outer = create_model("Outer", model=(inner, inner.model_construct()))
        return {"Outer": settings(outer), "command": flags(typer.main.get_command(app))}

    assert breaks(interface(1), interface(1, depth=(int, 0))) == []
    assert breaks(interface(1), interface(2)) == [
        "Outer has lost model.width=1",
        "command has lost --seed=1",
    ]


def unknown_detail_keys(code):
    """mypy refuses `details["misspelt"]`, but lets `details.get("misspelt")` pass."""
    known = {k for _, t in inspect.getmembers(details, is_typeddict) for k in t.__annotations__}
    return [
        call.args[0].value
        for call in ast.walk(ast.parse(code))
        if isinstance(call, ast.Call)
        and isinstance(call.func, ast.Attribute)
        and call.func.attr == "get"
        and "details" in ast.unparse(call.func)
        and isinstance(call.args[0], ast.Constant)
        and call.args[0].value.islower()  # not a channel's name
        and call.args[0].value not in known
    ]


def test_optional_details_are_read_by_declared_keys():
    assert unknown_detail_keys('result.details.get("clean", {}).get("rnak")') == ["rnak"]
    for path in Path(tmsnet.__file__).parent.rglob("*.py"):
        assert unknown_detail_keys(path.read_text("utf-8")) == [], path


def test_the_import_contract_refuses_a_private_import(tmp_path):
    pytest.importorskip("importlinter")
    root = Path(__file__).parents[2]
    shutil.copytree(root / "tmsnet", tmp_path / "tmsnet", ignore=shutil.ignore_patterns("*.nb?"))
    shutil.copy(root / "pyproject.toml", tmp_path)
    (tmp_path / "tmsnet/report/_new.py").write_text("from tmsnet.viz._style import INK\n")
    lint = "from importlinter.cli import lint_imports_command as lint; lint()"
    done = subprocess.run([sys.executable, "-c", lint], cwd=tmp_path, capture_output=True)
    assert done.returncode == 1
    assert b"tmsnet.report._new -> tmsnet.viz._style" in done.stdout
