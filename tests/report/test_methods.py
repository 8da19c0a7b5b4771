"""The methods paragraph says what was done, and nothing else."""

from copy import deepcopy
from dataclasses import replace

import mne
import numpy as np
import pytest
from clean_support import NAMES_19, add_pulses, make_epochs, make_raw, plus

import tmsnet
from tmsnet.report._findings import main_findings
from tmsnet.report._group import _relabelling
from tmsnet.report._methods import methods_text
from tmsnet.stats import ContrastOptions, contrast_tep


def methods(result):
    return " ".join(methods_text(result)[0])


def cleaned(data, out, **settings):
    return tmsnet.run(data, out, until="clean", set={"clean.recipe": "none"} | settings)


@pytest.fixture(scope="module")
def epochs():
    return make_epochs(40, NAMES_19, tmin=-0.3, tmax=0.4)


@pytest.mark.parametrize("kind", ["trials", "blanked trials", "average"])
def test_no_kept_share_is_claimed_for_an_earlier_cleaning(kind, epochs, tmp_path):
    data = epochs.average() if kind == "average" else epochs.copy()
    if kind == "blanked trials":
        data.get_data(copy=False)[..., 298:310] = 0
    result = cleaned(data, tmp_path)
    for text in (methods(result), " ".join(main_findings(result))):
        assert "%" not in text and "ms on" not in text and "is not known" in text
    assert "The artifact gave" not in methods(result)


def test_the_loss_in_our_own_steps_is_stated(epochs, tmp_path):
    text = methods(cleaned(epochs, tmp_path / "a", **{"clean.lowpass_hz": 12}))
    assert "is not known" in text and "tmsnet's own steps left" in text
    raw, samples = make_raw(4, NAMES_19)
    text = methods(cleaned(add_pulses(raw, samples), tmp_path / "b"))
    assert "cleaning kept 100%" in text and "is not known" not in text


def test_a_stored_claim_about_an_earlier_cleaning_is_not_repeated(finished):
    steps = deepcopy(finished.cleaning)
    steps[-1].summary = "Cleaning kept 100%."
    del steps[-1].details["raw_input"]
    assert "kept 100%" not in methods(replace(finished, cleaning=steps))


def test_the_trials_that_were_averaged_are_counted(epochs, tmp_path):
    noise = np.random.default_rng(0).normal(0, 40e-6, epochs.get_data().shape)
    spoilt = plus(epochs, noise * (np.arange(40) < 10)[:, None, None])
    drop = {"tep.averaging.method": "drop"}
    assert "over 30 trials, leaving out 10" in methods(cleaned(spoilt, tmp_path / "a", **drop))
    assert "averaged over 40 trials." in methods(cleaned(epochs, tmp_path / "b", **drop))


@pytest.mark.parametrize("kind", ["trials", "average", "runs"])
def test_an_added_reference_is_no_recorded_channel(kind, epochs, tmp_path):
    data = epochs.average() if kind == "average" else epochs
    if kind == "runs":
        data = [tmp_path / f"{seed}_raw.fif" for seed in range(2)]
        for seed, path in enumerate(data):
            make_raw(3, NAMES_19, seed=seed)[0].save(path)
    text = methods(cleaned(data, tmp_path / "a", **{"input.reference": "FCz"}))
    assert "of 19 EEG channels" in text and "FCz, was added" in text
    text = methods(cleaned(data, tmp_path / "b", **{"input.reference": "Cz"}))
    assert "of 19 EEG channels" in text and "was added as" not in text


def test_the_tests_say_how_they_relabelled(epochs):
    labels, options = np.array(["a", "b"] * 10), ContrastOptions(n_permutations=999)
    data = epochs.get_data(item=slice(20))
    for gain, expected in ((1, (False, 999)), (3, (True, 2**9 - 1))):
        scaled = mne.EpochsArray(
            data * np.where(labels == "a", gain, 1)[:, None, None], epochs.info, tmin=epochs.tmin
        )
        used = contrast_tep(scaled, labels, ("a", "b"), options).attrs
        assert (used["swapped_in_pairs"], used["n_permutations"]) == expected


def test_swaps_in_pairs_are_not_called_permutations(finished):
    assert "permutations of the trial labels" in methods(finished)
    assert "within pairs" not in methods(finished)
    details = deepcopy(finished.details)
    for test in details["contrast"]["tested"]:
        if test["family"] == "channels":
            test |= {"swapped_in_pairs": True, "n_permutations": 511}
    text = methods(replace(finished, details=details))
    assert "The tests of channels used 511 swaps of the labels within pairs" in text
    for test in details["contrast"]["tested"]:
        del test["swapped_in_pairs"], test["n_permutations"]
    assert "The tests of" not in methods(replace(finished, details=details))


def test_paired_group_tests_flip_signs():
    flips, permutes = (
        _relabelling([{"design": design} for design in designs])
        for designs in (["paired", "paired interaction"], ["independent", "interaction"])
    )
    assert "sign flips" in flips and "labels" not in flips
    assert "labels" in permutes and "sign flips" not in permutes


def test_the_adaptive_dtf_is_credited_to_its_own_paper(finished):
    assert "aDTF (Wilke et al., 2008)" in methods(finished)
