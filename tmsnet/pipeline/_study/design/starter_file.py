"""The study file that `tmsnet init` writes for a folder of recordings."""

import os
import re
from pathlib import Path
from typing import Any

from tmsnet import io
from tmsnet._core.factors import FACTORS
from tmsnet._core.files import StrPath
from tmsnet._core.label_words import ARM, CONTROL_ARM, TIME
from tmsnet.errors import InputError
from tmsnet.pipeline._settings import SETTINGS_VERSION
from tmsnet.pipeline._settings_text import settings_template, toml_value
from tmsnet.pipeline._study.design.bids import describe_bids, is_bids
from tmsnet.pipeline._study.design.bids_entities import SITE, entities, split_arms
from tmsnet.pipeline._study.design.sites import electrode_of

_HEADER = """\
## A study for `tmsnet run THIS_FILE --out DIR`. Paths are relative to this file.
## CHECK THE RECORDINGS' LABELS below, which come from the files' names.
## The settings are each at its default: to change one, remove the # before it.
format_version = {version}

## A table with `subject` and numeric columns, such as age or a score, to correlate the results
## with, or to adjust them for (group.adjust).
{covariates}
"""

_RECORDING_HELP = """
## One table for each recording. Only `subject` and `file` are needed:
##   subject     the person; the same text in all of their recordings
##   file        a path, or a list of the paths of runs to join
{factors}
##   run         tells repeats apart; they are averaged within the person
##   hemisphere  "left", "right" or "midline", for group.mirror
##   mri, electrodes, emg, navigation, trials, trans, template   as in [files] below
##   settings    for this recording alone, such as settings.clean.recipe = "basic"
"""

_PERSON = re.compile(
    r"(sub|subj|subject|s|p|pt|id|participant)?-?\d+|[a-z]+-?\d{2,}", re.IGNORECASE
)
_CODE_THEN_ARM = re.compile(rf"(\d)(?={ARM.pattern})", re.IGNORECASE)


def study_template(folder: StrPath, study_file: StrPath) -> str:
    """A commented study file that lists the recordings in `folder`, to be saved as `study_file`."""
    folder, beside = Path(folder).resolve(), Path(study_file).resolve().parent
    values = describe_bids(folder) if is_bids(folder) else _describe_folder(folder)

    def line(key: str, value: str | list[str]) -> str:
        if isinstance(value, list):
            return f"{key} = {toml_value([_relative(folder / name, beside) for name in value])}"
        if key in ("file", "mri", "covariates"):
            value = _relative(folder / value, beside)
        return f"{key} = {toml_value(value)}"

    covariates = '# covariates = "scores.tsv"'
    if "covariates" in values:
        covariates = line("covariates", values["covariates"])
    tables = [
        "\n".join(["\n[[recording]]", *(line(*item) for item in recording.items()), ""])
        for recording in values["recording"]
    ]
    header = _HEADER.format(version=SETTINGS_VERSION, covariates=covariates)
    factors = "\n".join(f"##   {factor:<11} {text}" for factor, text in FACTORS.items())
    # TOML wants the few settings that are in no section before any table.
    plain, start, sections = settings_template().partition("\n[")
    return "".join(
        [header, plain, _RECORDING_HELP.format(factors=factors), *tables, start, sections]
    )


def _relative(path: Path, folder: Path) -> str:
    on_one_drive = path.anchor == folder.anchor
    return Path(os.path.relpath(path, folder) if on_one_drive else path).as_posix()


def _describe_folder(folder: Path) -> dict[str, Any]:
    files = [path.relative_to(folder) for path in io.find_recordings(folder)]
    if not files:
        raise InputError(f"'{folder}' holds no recording in a format that tmsnet reads.")
    stems = [re.sub(r"\.[^/.]+(\.gz)?$", "", file.as_posix()) for file in files]
    labels = _guess_labels(stems)
    if len({tuple(label.values()) for label in labels}) < len(files):
        names = stems if len(set(stems)) == len(stems) else [file.as_posix() for file in files]
        labels = [{"subject": name} for name in names]
    pairs = zip(labels, files, strict=True)
    return {"recording": [label | {"file": file.as_posix()} for label, file in pairs]}


def _guess_labels(stems: list[str]) -> list[dict[str, str]]:
    """The word that looks like a person's code is the subject; other words tell theirs apart."""
    spaced = [_CODE_THEN_ARM.sub(r"\1_", stem) for stem in stems]
    words = [list(dict.fromkeys(re.findall(r"(?:sub-|ses-)?[^\W_]+", stem))) for stem in spaced]
    shared = set.intersection(*map(set, words))
    subjects, others = [], []
    for stem, own in zip(stems, words, strict=True):
        varying = [word for word in own if word not in shared]
        codes = [word for word in varying + own if _PERSON.fullmatch(word) and not _is_label(word)]
        unlabelled = [word for word in varying + own if not _is_label(word)]
        unlabelled.sort(key=lambda word: word not in varying or _is_site(word))
        person = next((w for w in own if w.startswith("sub-")), (codes or unlabelled or ["1"])[0])
        subjects.append(entities(stem).get("sub", person))
        others.append([word.removeprefix("ses-") for word in varying if word != person])
    sites, others = _find_sites(others, [word for word in words[0] if word in shared - {*subjects}])
    arms = _find_arms(others)
    # The day on which an arm was given differs between people, and is no part of its session.
    timed = [(arm, "-".join(filter(TIME.fullmatch, rest.split("-")))) for arm, rest in arms]
    if all(map(all, timed)) and len(set(zip(subjects, sites, timed, strict=True))) == len(stems):
        arms = timed
    within = len(set(zip(subjects, (arm for arm, _ in arms), strict=True))) > len(set(subjects))
    once = len(set(subjects)) == len(subjects)
    labels = [
        {"subject": subject, "site": site, "session": "" if once else rest}
        | {"arm" if within else "group": arm}
        for subject, site, (arm, rest) in zip(subjects, sites, arms, strict=True)
    ]
    return [{key: text for key, text in label.items() if text} for label in labels]


def _find_sites(names: list[list[str]], shared: list[str]) -> tuple[list[str], list[list[str]]]:
    """Each name's site and its other words. `shared` are the words that all names have.

    Every name but a sham's must have a site, or `v1` and `v2` would be areas and not visits.
    """
    is_sham = [any(map(CONTROL_ARM.search, words)) for words in names]
    own = [list(filter(_is_site, words)) for words in names]
    if not any(own) or not all(site or sham for site, sham in zip(own, is_sham, strict=True)):
        common = "-".join(filter(_is_site, shared))
        return [common if electrode_of(common) else ""] * len(names), names
    if not any(
        ARM.search(word) for site, words in zip(own, names, strict=True) if site for word in words
    ):
        own = [
            site or list(filter(CONTROL_ARM.search, w)) for site, w in zip(own, names, strict=True)
        ]
    # With `left_M1` and `right_M1`, the area is among the shared words.
    sided = all(re.fullmatch("(?i)left|right|[lr]h?", word) for site in own for word in site)
    areas = list(filter(_is_site, shared)) if sided else []
    sites = ["-".join(site + areas) if site else "" for site in own]
    rests = [[w for w in words if w not in site] for site, words in zip(own, names, strict=True)]
    return sites, rests


def _is_site(word: str) -> bool:
    return bool(SITE.fullmatch(word)) and not ARM.search(word) and not TIME.fullmatch(word)


def _is_label(word: str) -> bool:
    """Whether it names an arm or a time. `T01` is more likely a person than `t1` is."""
    rest = ARM.sub("", word)
    return not rest or bool(TIME.fullmatch(rest) and not re.fullmatch(r"(?i)t\d\d+", rest))


def _find_arms(names: list[list[str]]) -> list[tuple[str, str]]:
    """From the words of each name to its arm and its session."""
    known = {word for words in names for word in words if ARM.search(word)}
    if any(map(CONTROL_ARM.search, known)):
        # A drug's name is the word that stands in the place of "placebo".
        beside = {word for words in names if known & set(words) for word in words}
        known |= {w for words in names for w in words if w not in beside and not TIME.fullmatch(w)}
    own = [next((word for word in words if word in known), "") for words in names]
    arms = split_arms(list(dict.fromkeys(own)))
    found = []
    for word, words in zip(own, names, strict=True):
        arm, rest = arms.get(word, ("", word))
        found.append((arm, "-".join(filter(None, (rest if w == word else w for w in words)))))
    return found
