"""A step is added as docs/architecture.md says, or by a user through `clean.extra_steps`."""

import numpy as np
import pytest
from clean_support import step

from tmsnet.clean import CleanOptions, StepRecord, clean_recording
from tmsnet.clean._recipe import RECIPES, Recipe
from tmsnet.clean._step import Outcome, on_good_channels
from tmsnet.errors import SettingsError

LAB = """
import mne, numpy as np

def halve(epochs):
    return epochs.apply_function(lambda x: x / 2)

def judge(epochs):
    epochs.info["bads"] = ["Cz"]
    return epochs.drop([1, 4])

def bare(epochs):
    return mne.EpochsArray(epochs.get_data(), epochs.info, tmin=epochs.tmin)

forgetful = lambda epochs: None
cropping = lambda epochs: epochs.crop(-0.1, 0.2)
picking = lambda epochs: epochs.drop_channels("Cz")
spoiling = lambda epochs: epochs.apply_function(lambda x: x * np.nan)
unnumbered = lambda epochs: bare(epochs)[1:]
shuffling = lambda epochs: epochs[::-1]
failing = lambda epochs: 1 / 0
"""


@pytest.fixture
def clean(free, tmp_path, monkeypatch):
    (tmp_path / "step_lab.py").write_text(LAB)
    monkeypatch.syspath_prepend(tmp_path)

    def cleaned(*names):
        steps = [f"step_lab:{name}" for name in names]
        return clean_recording(free[0], CleanOptions(recipe="none", extra_steps=steps))

    return cleaned


def shares(result):
    return list(step(result, "kept-share").details["kept_share"].values())


def test_a_step_is_a_function_and_an_entry_in_a_recipe(clean, monkeypatch):
    def halve(run):
        run.epochs.apply_function(lambda x: x / 2)
        return Outcome(StepRecord("halve", True, "Halved."), on_good_channels(lambda x: x / 2))

    plain = clean()
    monkeypatch.setitem(RECIPES, "none", Recipe({}, (*RECIPES["none"].steps, halve)))
    result = clean()
    np.testing.assert_allclose(result.evoked.data, plain.evoked.data / 2, atol=1e-15)
    assert shares(result) == pytest.approx([0.5] * 6, abs=0.002)
    record = step(result, "halve")
    np.testing.assert_allclose(record.after.data, record.before.data / 2, atol=1e-15)


def test_a_step_must_say_what_it_does_to_a_response():
    with pytest.raises(TypeError, match="response"):
        Outcome(StepRecord("halve", True, "Halved."))


def test_a_users_steps_are_in_the_kept_share_and_the_review(clean):
    plain, result = clean(), clean("halve", "bare", "halve")
    np.testing.assert_allclose(result.epochs.get_data(), plain.epochs.get_data() / 4, atol=1e-15)
    assert shares(result) == pytest.approx([0.25] * 6, abs=0.002)
    names = [record.name for record in result.steps]
    assert names[names.index("filter") - 1] == "step_lab:halve"
    assert "pattern" in step(result, "step_lab:halve").review
    assert not step(result, "step_lab:bare").applied


def test_a_users_step_may_drop_trials_and_mark_channels(clean):
    result = clean("judge")
    dropped = result.trials.query("not kept").set_index("trial")["reason"].to_dict()
    assert dropped == dict.fromkeys([1, 4], "dropped by step_lab:judge")
    assert result.epochs.metadata["trial"].tolist() == result.trials.query("kept")["trial"].tolist()
    assert result.channels.set_index("name").at["Cz", "reason"] == "marked by step_lab:judge"
    assert step(result, "interpolation").details["bad"] == ["Cz"]
    assert result.rank == clean().rank - 1


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("forgetful", "must return the Epochs, not NoneType"),
        ("cropping", "must keep the times"),
        ("picking", "must keep the channels"),
        ("spoiling", "NaN"),
        ("unnumbered", "metadata"),
        ("shuffling", "in order"),
        ("failing", r"line 20 of '.*step_lab.py': ZeroDivisionError"),
        ("absent", "has no function 'absent'"),
    ],
)
def test_a_faulty_step_is_named_with_its_fault(clean, name, message):
    with pytest.raises(SettingsError, match=message):
        clean(name)
