"""A factor, and a family of group measures, are each added as docs/architecture.md says."""

import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import pandas as pd
import pytest
from study_support import write_recording, write_study

import tmsnet
from tmsnet.group import default_contrasts

# The tables are read at import, so a new interpreter gets the edited files in place of ours.
RUN = """
import runpy, sys, types
for name in ("tmsnet._core.factors", "tmsnet.group._families"):
    sys.modules[name] = module = types.ModuleType(name)
    vars(module).update(runpy.run_path(name + ".py"))
from study_support import run_here
from tmsnet.group import _measures
from tmsnet.group._stacks import sheet

def largest(recording, condition):
    evoked = condition.evoked.copy().crop(0.05, 0.07)
    return {"largest": sheet(1e6 * evoked.data.max()[None], [("largest", "", "")], unit="µV")}

_measures.largest = largest
run_here("study.toml", "out")
"""


def add_row(module, table, row, folder):
    source = Path(tmsnet.__file__).parent.parent.joinpath(*module.split(".")).with_suffix(".py")
    before, start, rest = source.read_text("utf-8").partition(f"\n{table} = {{")
    edited = before + start + rest.replace("\n}", f"\n    {row},\n}}", 1)
    (folder / f"{module}.py").write_text(edited, "utf-8")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Six people, whose P60 is 8 µV larger at the higher of two intensities."""
    folder, recordings = tmp_path_factory.mktemp("study"), []
    add_row("tmsnet._core.factors", "FACTORS", '"dose": "the intensity"', folder)
    add_row("tmsnet.group._families", "FAMILIES", '"largest": Family("largest")', folder)
    for seed, (person, dose) in enumerate(product("abcdef", ("high", "low"))):
        size = 12 if dose == "high" else 4
        files = write_recording(folder / f"{seed}-epo.fif", seed=seed, p60_uv=size, n_trials=10)
        recordings.append({"subject": person, "dose": dose} | files)
    write_study(folder, recordings, group={"measures": ["tep", "largest"]})
    paths = [Path(tmsnet.__file__).parent.parent, Path(__file__).parent.parent]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    subprocess.run([sys.executable, "-c", RUN], cwd=folder, env=env, check=True)
    return folder / "out"


def read(path):
    return pd.read_csv(path, sep="\t")


def test_a_new_factor_labels_the_tables_and_is_contrasted(out):
    assert (out / "sub-a_dose-high").is_dir()
    for name in ("recordings", "group/peaks", "group/values", "group/averages"):
        assert set(read(out / f"{name}.tsv").dose) == {"high", "low"}
    found = read(out / "group/contrast.tsv").query("measure == 'tep' and source == 'C3'").iloc[0]
    assert (found.contrast, found.factor, found.design) == ("high − low", "dose", "paired")
    assert found.difference > 0 and found.start_ms <= 60 <= found.stop_ms


def test_a_new_family_of_measures_is_listed_and_tested(out):
    assert len(read(out / "group/values.tsv").query("family == 'largest'")) == 12
    found = read(out / "group/contrast.tsv").set_index("family").loc["largest"]
    # The average reference takes a quarter of C3's wave.
    assert found.unit == "µV" and found.difference == pytest.approx(0.75 * 8, abs=1)


def test_default_contrasts_need_only_the_labels_in_use():
    labels = pd.DataFrame(product("ab", ("pre", "post")), columns=["subject", "session"])
    (contrast,) = default_contrasts(labels)
    assert (contrast.factor, contrast.levels, contrast.where) == ("session", ("post", "pre"), {})
    with pytest.raises(tmsnet.errors.InputError, match="subject"):
        default_contrasts(labels.drop(columns="subject"))
