"""False and true findings of each design, over real resting EEG.

    python benchmarks/study_designs.py [DESIGN ...] [--null 100] [--planted 20]

Trials are cut from the resting EEG at random times. A simulated response is added through a real
person's head: waves at 30, 60 and 100 ms. The planted effect is more of the 60 ms wave, which comes
from the left hand area. It counts as found if a significant row has one of the channels where that
wave is at least half its largest, with the right sign, within 15 ms of 60 ms.
"""

import argparse
import logging
import tempfile
from collections import Counter
from functools import cache
from itertools import combinations, product
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
from changes_data import rois
from links_other_person import patches
from resting_eeg import PEOPLE, cut, minute

from tmsnet import Result, io
from tmsnet.clean import CleanOptions, clean_recording
from tmsnet.group import GroupOptions
from tmsnet.group._analysis import analyse_group
from tmsnet.group._stacks import NO_TIME, NODE_KEYS, GroupData, Stack
from tmsnet.head import make_forward, template_head
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import CleanedFile
from tmsnet.pipeline._settings import build_settings
from tmsnet.pipeline._steps import contrast
from tmsnet.pipeline._steps.by_file import join_cleaned
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.sorting import Sorter
from tmsnet.simulate._artifacts import add_artifacts
from tmsnet.source import make_inverse, make_roi_filter

SFREQ = 250
TIMES = np.arange(-40, 90) / SFREQ
PLACES = np.array([[-30, -10, 62], [-38, -22, 56], [4, 0, 55]])
WAVES = ((30, 5, 6), (60, 9, 6), (100, 14, -8))  # latency and width in ms, largest channel in µV
PLANTED = 1  # the wave's index
EYES = ("open", "closed")
CLEANING = CleanOptions(sfreq_hz=SFREQ, epoch_ms=(-400, 400))


def info():
    return minute(PEOPLE[0], "open", SFREQ).info


def waves(rng, times=TIMES):
    """(wave, channel, time) in volts, at the average reference."""
    gain = patches(PLACES, np.full(3, 10), rng, tuple(info().ch_names))
    gain -= gain.mean(axis=0)
    gain /= gain[np.abs(gain).argmax(axis=0), range(3)]
    bells = [uv * np.exp(-0.5 * ((1e3 * times - at) / width) ** 2) for at, width, uv in WAVES]
    return 1e-6 * gain.T[:, :, None] * np.array(bells)[:, None]


@cache
def samples(person, eyes, sfreq):
    """A minute for `cut`, whose samples are not copied at every call."""
    data = minute(person, eyes, sfreq).get_data()
    return SimpleNamespace(n_times=data.shape[1], get_data=lambda: data)


def resting_trials(person, count, rng):
    """Half with the eyes open and then half with them closed, so that the background drifts too."""
    eeg = np.concatenate(
        [cut(samples(person, eyes, SFREQ), count // 2, len(TIMES), rng) for eyes in EYES]
    )
    eeg -= eeg.mean(axis=1, keepdims=True)
    return eeg - eeg[..., (TIMES >= -0.1) & (TIMES < 0)].mean(axis=2, keepdims=True)


def is_found(rows, wave, column):
    pattern = pd.Series(wave[:, np.abs(wave).max(axis=0).argmax()], info().ch_names)
    pattern = pattern[pattern.abs() >= pattern.abs().max() / 2]
    rows = rows[(rows["measure"] == "tep") & (rows["start_ms"] <= 75) & (rows["stop_ms"] >= 45)]
    return bool((rows[column] * rows["source"].map(pattern) > 0).any())


# One person


@cache
def operators(person):
    """They know no labels, so one pair serves all of a person's data sets."""
    data = resting_trials(person, 100, np.random.default_rng(0))
    epochs, head = mne.EpochsArray(data, info(), tmin=TIMES[0]), template_head()
    forward = make_forward(epochs.info, head)
    inverse = make_inverse(epochs, forward, head=head)
    return inverse, make_roi_filter(epochs, forward, rois("distant"), head=head, inverse=inverse)


def contrast_step(person, epochs, trials, by, seed, fill_window=None):
    """`contrast.tsv` and `relation.tsv`, from the run's own sorting and contrast step."""
    settings = build_settings(
        {
            "seed": seed,
            "conditions": {"by": by},
            "contrast": {"n_permutations": 199, "relate": "auto" if by == "auto" else "none"},
            "connectivity": {"test": "none"},
        }
    )
    notes, labels = Notes({}), {}
    if "mep_uv" in trials:
        labels["mep"] = pd.Series(np.where(trials["mep_uv"] >= 50, "mep", "no-mep"))
    trials, names = Sorter(trials, labels, settings, notes).sort(paired_pulses=False)
    epochs.metadata = trials[trials["kept"]].reindex(columns=trials.columns.union(["mep_uv"]))
    inverse, roi_filter = operators(person)
    result = Result(path=Path(), name="", epochs=epochs, head=template_head())
    result.evokeds = dict.fromkeys(["all", *names], epochs.average())
    series = roi_filter.apply(epochs).rename(time="epoch_time")
    result.connectivity = series.to_dataset(name="roi_trials")
    result.details = {
        "clean": {"fill_window_s": fill_window},
        "conditions": notes.details,
        "connectivity": {"order": 5},
    }
    context = Context(None, settings, result)
    context.inverse = inverse
    with tempfile.TemporaryDirectory() as folder:
        assert not contrast.compute(context, Path(folder)).omitted
        return {path.stem: io.read_written_table(path) for path in Path(folder).glob("*.tsv")}


def mep_sizes(seed, planted):
    """120 trials. A random walk with a step, and pre-activation, each move the MEP and the TEP."""
    rng, person, n = np.random.default_rng([seed, 1]), PEOPLE[seed % len(PEOPLE)], 120
    drift = np.cumsum(rng.normal(size=n)) + 5 * (np.arange(n) > rng.integers(n))
    drift, (own, tension) = (drift - drift.mean()) / drift.std(), rng.normal(size=(2, n))
    table = {
        "mep_uv": np.maximum(60, 800 * np.exp(0.5 * drift + 0.5 * own + 0.2 * tension)),
        "background_uv": 5 * np.exp(0.4 * tension),
    }
    response = waves(rng)
    data = resting_trials(person, n, rng) + response.sum(axis=0)
    data += (0.7 * drift + 0.3 * tension)[:, None, None] * response.sum(axis=0)
    data += planted * 3 * own[:, None, None] * response[PLANTED]
    epochs = mne.EpochsArray(data, info(), tmin=TIMES[0])
    found = contrast_step(person, epochs, pd.DataFrame(table).assign(kept=True), "auto", seed)
    yield "large − small MEPs", found["contrast"], response[PLANTED], "difference"
    yield "relation with MEP size", found["relation"], response[PLANTED], "slope"


def crossed(seed, planted):
    """160 trials of two types. One has twice the response, and 70% MEPs against 30%."""
    rng, person, n = np.random.default_rng([seed, 2]), PEOPLE[seed % len(PEOPLE)], 160
    strong = rng.permutation(n) < n // 2
    mep = rng.random(n) < np.where(strong, 0.7, 0.3)
    response = waves(rng)
    data = resting_trials(person, n, rng) + (1 + strong)[:, None, None] * response.sum(axis=0)
    data += planted * 5 * mep[:, None, None] * response[PLANTED]
    table = {"trial_type": np.where(strong, "strong", "weak"), "mep_uv": np.where(mep, 400.0, 10)}
    trials = pd.DataFrame(table).assign(kept=True)
    epochs = mne.EpochsArray(data, info(), tmin=TIMES[0])
    found = contrast_step(person, epochs, trials, ["trial_type", "mep"], seed)
    yield "MEP − no MEP within trial types", found["contrast"], response[PLANTED], "difference"


@cache
def cleaned_file(person, number, planted):
    """30 stretches of 2 s from both minutes, each with a pulse, and one sitting's artifacts."""
    rng, sfreq = np.random.default_rng([PEOPLE.index(person), number, planted]), 1000
    stretches = np.concatenate([cut(samples(person, e, sfreq), 15, 2 * sfreq, rng) for e in EYES])
    response = person_waves(person)
    stretches[..., 1000:1300] += response.sum(axis=0) + planted * 6 * response[PLANTED]
    cap = mne.create_info(info().ch_names, sfreq, "eeg").set_montage(info().get_montage())
    pulses = 1.0 + 2 * np.arange(30)
    raw = mne.io.RawArray(np.hstack(stretches), cap).set_annotations(
        mne.Annotations(pulses, 0, "TMS")
    )
    raw = add_artifacts(raw, pulses, level="usual", coil="C3", seed=rng.integers(2**31))[0]
    return clean_recording(raw, CLEANING)


@cache
def person_waves(person):
    return waves(np.random.default_rng(PEOPLE.index(person)), np.arange(300) / 1000)


def files(seed, planted):
    """Two raw files, cleaned by the default recipe. A person's seven files make 21 pairs."""
    person, pairs = PEOPLE[seed % len(PEOPLE)], list(combinations(range(7), 2))
    before, after = pairs[seed // len(PEOPLE) % len(pairs)]
    if planted:
        before = after = seed // len(PEOPLE) % 7
    parts = [
        CleanedFile("pre", cleaned_file(person, before, False), 1000, True, 60),
        CleanedFile("post", cleaned_file(person, after, planted), 1000, True, 60),
    ]
    joined = join_cleaned(parts, CLEANING)
    found = contrast_step(person, joined.epochs, joined.trials, "file", seed, joined.fill_window)
    yield "post − pre, two files", found["contrast"], person_waves(person)[PLANTED], "difference"


# Studies


def group_tests(rows, gains, response, rng, covariates=None, **options):
    """The group level's tables. `gains` is (row, wave), and a row averages 60 real trials."""
    inside, names = (TIMES >= 0.016) & (TIMES <= 0.3), info().ch_names
    people = rows["subject"].factorize()[0]
    noise = [resting_trials(PEOPLE[i % len(PEOPLE)], 60, rng).mean(axis=0) for i in people]
    teps = 1e6 * (np.array(noise) + np.tensordot(gains, response, 1))[..., inside]
    measures = {
        "tep": (teps, names, TIMES[inside]),
        "gmfp": (teps.std(axis=1)[:, None], [""], TIMES[inside]),
        "rms": (teps.std(axis=2)[..., None], names, np.array([NO_TIME])),
    }
    stacks = {
        kind: Stack(
            values, pd.MultiIndex.from_product([[kind], nodes, [""]], names=NODE_KEYS), times, "µV"
        )
        for kind, (values, nodes, times) in measures.items()
    }
    rows = rows.reindex(columns=["subject", "site", "session", "group", "arm"], fill_value="")
    data = GroupData(rows.assign(condition="all"), stacks)
    group = GroupOptions(**{"n_permutations": 199, **options})
    return analyse_group(data, info(), group, covariates, seed=int(rng.integers(2**31))).tables()


def person_gains(rows, rng):
    people = rows["subject"].factorize()[0]
    return rng.normal(1, 0.25, (people.max() + 1, 3))[people] + rng.normal(0, 0.1, (len(rows), 3))


def crossover(seed, planted):
    """14 people, one without a cell. Every wave grows by half from pre to post in both arms."""
    rng = np.random.default_rng([seed, 4])
    cells = product(map(str, range(14)), ("active", "sham"), ("pre", "post"))
    rows = pd.DataFrame(cells, columns=["subject", "arm", "session"])[:-1]
    post, response = (rows["session"] == "post").to_numpy(), waves(rng)
    gains = person_gains(rows, rng) + 0.5 * post[:, None]
    gains[:, PLANTED] += planted * 3 * (post & (rows["arm"] == "active"))
    interaction = {"factor": "session", "levels": ["post", "pre"], "between": ["active", "sham"]}
    found = group_tests(rows, gains, response, rng, contrasts=[interaction])["contrast"]
    yield "crossover", found, response[PLANTED], "difference"


def age(seed, planted):
    """14 patients, 15 years older than 20 controls. Every wave grows by 5% a year."""
    rng = np.random.default_rng([seed, 5])
    patient = np.arange(34) < 14
    rows = pd.DataFrame({"subject": list(map(str, range(34)))})
    rows["group"] = np.where(patient, "patient", "control")
    years, response = rng.normal(45 + 15 * patient, 10), waves(rng)
    gains = person_gains(rows, rng) + 0.05 * (years - 40)[:, None]
    gains[:, PLANTED] += planted * 2 * patient
    plain = {"factor": "group", "levels": ["patient", "control"]}
    contrasts = [plain, plain | {"adjust": ["age"]}]
    covariates = rows[["subject"]].assign(age=years)
    found = group_tests(rows, gains, response, rng, covariates, contrasts=contrasts)["contrast"]
    adjusted = found["contrast"].str.endswith("age")
    yield "groups, adjusted for age", found[adjusted], response[PLANTED], "difference"
    yield "the same, not adjusted", found[~adjusted], response[PLANTED], "difference"


def change(seed, planted):
    """24 people. The response and a score both rise in everyone, and go together before that."""
    rng = np.random.default_rng([seed, 6])
    rows = pd.DataFrame(
        product(map(str, range(24)), ("pre", "post")), columns=["subject", "session"]
    )
    post, response = (rows["session"] == "post").to_numpy(), waves(rng)
    trait, gained = rng.normal(size=(2, 24)).repeat(2, axis=1)
    gains = person_gains(rows, rng) + (0.5 * post + 0.3 * trait)[:, None]
    gains[:, PLANTED] += planted * 2 * gained * post
    scores = rows.assign(score=20 + 4 * trait + post * (5 + 3 * gained))
    found = group_tests(rows, gains, response, rng, scores)["correlations"]
    found = found[found["significant"] & (found["covariate"] == "change in score")]
    yield "change with the change in a score", found, response[PLANTED], "rho"


DESIGNS = {
    design.__name__: design for design in (mep_sizes, crossed, files, crossover, age, change)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--null", type=int, default=100)
    parser.add_argument("--planted", type=int, default=20)
    asked = parser.parse_args()
    mne.set_log_level("error")
    logging.getLogger("tmsnet").setLevel(logging.ERROR)
    print(f"| Test | Any finding, of {asked.null} null | Found, of {asked.planted} planted |")
    print("| --- | --- | --- |")
    for design in map(DESIGNS.get, asked.designs):
        false, true = Counter(), Counter()
        for seed in range(asked.null):
            for name, rows, _, _ in design(seed, planted=False):
                false[name] += not rows.empty
        for seed in range(asked.null, asked.null + asked.planted):
            for name, *found in design(seed, planted=True):
                true[name] += is_found(*found)
        for name in dict.fromkeys([*false, *true]):
            print(f"| {name} | {false[name]} | {true[name]} |", flush=True)


if __name__ == "__main__":
    main()
