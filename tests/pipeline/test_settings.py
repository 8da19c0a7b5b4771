import re
import runpy
import tomllib
from operator import attrgetter
from pathlib import Path

import pytest

import tmsnet
from tmsnet._core.options import option_keys
from tmsnet._result import Result
from tmsnet.errors import SettingsError
from tmsnet.pipeline import Settings
from tmsnet.pipeline._inputs import Fingerprints
from tmsnet.pipeline._settings import build_settings, parse_assignment, read_toml, settings_layers
from tmsnet.pipeline._settings_text import (
    plain_fields,
    sections,
    settings_file_template,
    settings_toml,
)
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.sequence import STEPS, plan_keys

ROOT = Path(__file__).parents[2]


def test_flags_override_assignments_which_override_the_file(tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('seed = 1\n[sources]\nmethod = "dSPM"\n[clean]\nrecipe = "none"\n')
    layers = settings_layers(config, ["seed=2", "sources.method=MNE"], {"seed": 3, "preset": None})
    settings = build_settings(*layers)
    assert (settings.seed, settings.sources.method, settings.clean.recipe) == (3, "MNE", "none")


def test_the_published_preset_is_the_published_analysis():
    settings = build_settings({"sources": {"method": "dSPM"}}, {"preset": "published"})
    links = settings.connectivity
    assert (settings.clean.recipe, settings.sources.method) == ("basic", "MNE")
    assert (settings.rois.choice, settings.rois.series) == ("peaks", "MNE")
    assert (links.estimator, links.test, links.n_surrogates) == ("kalman", "phase", 1000)
    changed = build_settings({"preset": "published", "connectivity": {"n_surrogates": 200}})
    assert (changed.connectivity.test, changed.connectivity.n_surrogates) == ("phase", 200)


@pytest.mark.parametrize(
    ("text", "layer"),
    [
        ("a.b=3", {"a": {"b": 3}}),
        ("a = [16, 300.5]", {"a": [16, 300.5]}),
        ("a=[C3, C4]", {"a": ["C3", "C4"]}),
        ("a=false", {"a": False}),
        ("a=time-reversal", {"a": "time-reversal"}),
        ("files.subject=01", {"files": {"subject": "01"}}),
    ],
)
def test_assignments_are_read_as_typed_in_a_shell(text, layer):
    assert parse_assignment(text) == layer


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ({"conectivity": {"order": 3}}, "Did you mean 'connectivity'"),
        ({"sources": {"metod": "MNE"}}, "Did you mean 'sources.method'"),
        ({"recipe": "basic"}, "Did you mean 'clean.recipe'"),
        ({"sources": {"method": "LORETA"}}, "'sources.method' cannot be 'LORETA'.*sLORETA"),
        ({"connectivity": {"n_surrogates": 10**9}}, "n_surrogates"),
        ({"preset": "publised"}, "Did you mean 'published'"),
        ({"files": {"mri": "t1.nii", "subject": "s1"}}, "not both"),
    ],
)
def test_a_bad_setting_is_named_with_its_remedy(layer, message):
    with pytest.raises(SettingsError, match=message):
        build_settings(layer)


def test_paths_are_relative_to_the_file_that_names_them(tmp_path):
    config = tmp_path / "lab" / "settings.toml"
    config.parent.mkdir()
    config.write_text("[files]\nelectrodes = 'caps\\s1.elc'\n", encoding="utf-16")
    settings = build_settings(*settings_layers(config, None, {}))
    assert Path(settings.files.electrodes) == tmp_path / "lab" / "caps" / "s1.elc"


@pytest.mark.parametrize(
    ("text", "message"),
    [("format_version = 2", "Upgrade tmsnet"), ('[files]\nmri = "C:\\data\\t1"', "single quotes")],
)
def test_an_unreadable_file_says_why(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        read_toml(tmp_path / "s.toml")


@pytest.mark.parametrize("preset", ["default", "published"])
def test_stored_settings_give_the_same_settings_back(tmp_path, preset):
    settings = build_settings({"preset": preset, "rois": {"stimulated_mni": [-36, -19, 58]}})
    (tmp_path / "s.toml").write_text(settings_toml(settings), encoding="utf-8")
    assert build_settings(read_toml(tmp_path / "s.toml")) == settings


def test_the_starter_file_shows_the_true_defaults():
    text = re.sub(r"^# (?!.*= \.\.\.$)", "", settings_file_template(), flags=re.MULTILINE)
    values = tomllib.loads(text)
    assert values.pop("format_version") == 1
    assert values["sources"]["method"] == "sLORETA"
    assert build_settings(values) == Settings()


def test_every_setting_is_explained_and_used():
    package = Path(tmsnet.__file__).parent
    source = "\n".join(path.read_text(encoding="utf-8") for path in package.rglob("*.py"))
    for section, group in sections(Settings()):
        for name, field, _ in plain_fields(group):
            assert field.description, f"{section}.{name} has no explanation"
            assert re.search(rf"[.\"]{name}\b", source), f"{section}.{name} is never read"


def test_every_setting_is_part_of_some_steps_key():
    declared = {key for step in STEPS for key in step.settings if key != "files"}
    declared |= {f"files.{role}" for step in STEPS for role in step.files}
    for key in option_keys(Settings):
        covered = any(f"{key}.".startswith(f"{prefix}.") for prefix in declared)
        assert covered or key.startswith("group.") or key == "files.code", key


def seen_by(step, settings, monkeypatch):
    context, result = Context(None, settings, None), Result(path=Path(), name="", settings={})
    monkeypatch.setattr(f"tmsnet.pipeline._steps.{step.name}.compute", lambda given, _: given)
    return step.compute(context, settings, result, Path())


def test_a_step_sees_no_setting_that_leaves_its_key_alone(monkeypatch):
    step = next(step for step in STEPS if step.name == "conditions")
    seen = seen_by(step, build_settings({"seed": 3, "contrast": {"min_trials": 21}}), monkeypatch)
    assert seen.settings.seed == 3  # in the key of the step before
    assert seen.settings.contrast.min_trials == 21
    assert seen.result.settings["contrast"] == {"min_trials": 21}
    assert "sources" not in seen.result.settings
    for hidden in ("contrast.alpha", "sources", "files.mri"):
        with pytest.raises(AttributeError, match=hidden.split(".")[-1]):
            attrgetter(hidden)(seen.settings)


def test_the_report_sees_all_of_a_recordings_settings(monkeypatch):
    every = Settings().model_dump(mode="json", exclude_none=True, exclude={"group"})
    assert seen_by(STEPS[-1], Settings(), monkeypatch).result.settings == every


def test_a_setting_of_other_tep_measures_leaves_the_sources_alone():
    inputs = Fingerprints({}, {"recording": "hash"})
    before = plan_keys(Settings(), inputs, "s1")

    def repeated(**tep):
        after = plan_keys(build_settings({"tep": tep}), inputs, "s1")
        return [name for name in before if before[name] != after[name]]

    assert repeated(time_frequency={"n_cycles": 5}, area_ms=(30, 200)) == [
        "tep", "outcomes", "roi_outcomes", "oscillations", "report",
    ]  # fmt: skip
    assert repeated(peaks={"threshold_sd": 4})[:3] == ["tep", "outcomes", "sources"]


def test_a_connectivity_setting_leaves_the_earlier_steps_alone():
    inputs = Fingerprints({}, {"recording": "hash"})
    before = plan_keys(Settings(), inputs, "s1")
    after = plan_keys(build_settings({"connectivity": {"order": 3}}), inputs, "s1")
    assert [name for name in before if before[name] != after[name]] == [
        "connectivity",
        "roi_outcomes",
        "propagation",
        "contrast",
        "oscillations",
        "report",
    ]


def test_an_outcome_repeats_no_analysis_but_its_own():
    inputs = Fingerprints({}, {"recording": "hash"})
    outcome = {"name": "N45", "roi": "M1-lh", "window_ms": [38, 52]}
    before, after = (plan_keys(Settings(outcomes=own), inputs, "s1") for own in ([], [outcome]))
    assert [name for name in before if before[name] != after[name]] == [
        "outcomes", "roi_outcomes", "report",
    ]  # fmt: skip


def test_the_settings_page_is_up_to_date():
    page = runpy.run_path(str(ROOT / "tools" / "write_settings_page.py"))["settings_page"]()
    stored = (ROOT / "docs" / "reference" / "settings.md").read_text(encoding="utf-8")
    assert stored == page, "run: python tools/write_settings_page.py"
