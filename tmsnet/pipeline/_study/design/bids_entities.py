"""Which of a study's labels each part of a BIDS name stands for, judged by what it says."""

import logging
import re
from collections.abc import Mapping, Sequence

from tmsnet._core.label_words import ARM, CONTROL_ARM, TIME

logger = logging.getLogger(__name__)

Named = Mapping[str, str]

_USUAL = {"ses": "session", "task": "site", "acq": "site", "run": "run"}
SITE = re.compile(
    r".*(left|right|vertex|front|pariet|occip|tempor|cerebell|motor|pfc|sma|ppc|ifg|ipl|spl).*"
    r"|(.*[a-z])??[lr]?h?([msv]1|pm[dvc])([a-z].*)?|[lr]h?|(fp|af|f|fc|c|cp|t|p|po|o)(z|\d)",
    re.IGNORECASE,
)
_AMPLIFIER = re.compile(
    r"brain(amp|vision|products)|actic?(hamp|ap)|neurone|bittium|eego|^ant(neuro)?$|biosemi|^egi"
    r"|nexstim|eximia|neuroscan|synamps|tmsi|gtec|^amp|\d+k?hz|\d+ch",
    re.IGNORECASE,
)


def entities(name: str) -> dict[str, str]:
    """The `key-value` parts of a BIDS name."""
    return dict(re.findall(r"(?:^|[_/])([a-z]+)-([A-Za-z0-9+]+)", name))


def label_recordings(names: Sequence[Named], chosen: Mapping[str, str]) -> list[dict[str, str]]:
    """The labels of each, with any `time` for `settle_times`. `chosen` overrules by entity."""
    labels: list[dict[str, str]] = [{} for _ in names]
    for entity in _USUAL:
        values = list(dict.fromkeys(named.get(entity, "") for named in names))
        if not any(values):
            continue
        if entity in chosen:
            meanings = {value: {chosen[entity]: value} for value in values}
        else:
            meanings = _meanings(entity, values, _tells_apart(entity, names))
        roles = dict.fromkeys(role for meaning in meanings.values() for role in meaning)
        if len(values) > 1:
            logger.info(
                "BIDS: %s (%s) %s.",
                entity,
                ", ".join(value or "none" for value in values),
                "is ignored" if {*roles} <= {"ignore"} else f"gives the {' and the '.join(roles)}",
            )
        for own, named in zip(labels, names, strict=True):
            for role, text in meanings[named.get(entity, "")].items():
                if role != "ignore" and text:
                    own[role] = f"{own[role]}-{text}" if role in own else text
    return labels


def settle_times(labels: list[dict[str, str]], subjects: Sequence[str]) -> None:
    """A time within a visit, such as pre or post, becomes the session.

    The visit is then the arm, if nothing else is, and otherwise a repeat or nothing.
    """
    if not any("time" in own for own in labels):
        return
    visits = [own.pop("session", "") for own in labels]
    for own in labels:
        own["session"] = own.pop("time", "")
    cells = {(s, *sorted(own.items())) for s, own in zip(subjects, labels, strict=True)}
    if len(cells) < len(labels):
        role = "run" if any("arm" in own for own in labels) else "arm"
        for own, visit in zip(labels, visits, strict=True):
            own[role] = "-".join(filter(None, (visit, own.get(role))))


def _meanings(entity: str, values: list[str], tells_apart: bool) -> dict[str, dict[str, str]]:
    role, given = _USUAL[entity], [value for value in values if value]
    if entity == "run" or (entity == "ses" and len(values) == 1):
        pass
    elif len(values) == 1:
        role = "ignore"
    elif arms := split_arms(values):
        rests = {rest for _, rest in arms.values()}
        if entity != "ses" and len(rests) == 1:
            role = "ignore"
        elif all(map(TIME.fullmatch, rests)):
            role = "session" if entity == "ses" else "time"
        return {value: {"arm": arm, role: rest} for value, (arm, rest) in arms.items()}
    elif all(map(TIME.fullmatch, given)):
        role = "session" if entity == "ses" else "time"
    elif entity == "acq" and not any(map(SITE.fullmatch, given)):
        if not tells_apart:
            role = "ignore"
        elif any(map(_AMPLIFIER.search, given)):
            role = "run"
    return {value: {role: value} for value in values}


def split_arms(values: Sequence[str]) -> dict[str, tuple[str, str]]:
    """If the labels name arms, each one's arm and what else it says: `shampre` is sham, and pre."""
    found = {value: ARM.search(value) for value in values}
    split = {
        value: (match[0], value[: match.start()] + value[match.end() :])
        for value, match in found.items()
        if match
    }
    plain = [value for value in values if value not in split]
    if not plain:
        return split if len({arm.lower() for arm, _ in split.values()}) > 1 else {}
    if not any(CONTROL_ARM.fullmatch(arm) for arm, _ in split.values()):
        return {}
    rests = {rest.lower() for _, rest in split.values()}
    if rests == {value.lower() for value in plain}:  # M1 beside M1sham
        same = {value.lower(): value for value in plain}
        shams = {value: (arm, same[rest.lower()]) for value, (arm, rest) in split.items()}
        return shams | {value: ("active", value) for value in plain}
    # A drug's own name beside placebo, perhaps with a time before or after it.
    for value in plain:
        rest = next((r for r in rests if r and TIME.fullmatch(r) and r in value.lower()), "")
        start = (
            value.lower().rfind(rest) if value.lower().endswith(rest) else value.lower().find(rest)
        )
        stop = start + len(rest)
        split[value] = (value[:start] + value[stop:] or "active", value[start:stop])
    if not all(map(TIME.fullmatch, rests)):
        return {value: (value or "active", "") for value in values}
    return split


def _tells_apart(entity: str, names: Sequence[Named]) -> bool:
    """Whether two recordings differ in nothing else."""
    others = {tuple(named.get(key) for key in ("sub", *_USUAL) if key != entity) for named in names}
    return len(others) < len(names)
