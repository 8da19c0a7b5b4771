"""What a channel's name says: its standard spelling, its reference, its type or its number."""

import re
from collections.abc import Iterable
from functools import cache, lru_cache

from tmsnet.io._positions.standard import standard_positions

_SYNONYMS = {
    "t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8", "o9": "I1", "o10": "I2",
    "vref": "Cz", "vertex reference": "Cz",
}  # fmt: skip
_DECORATION = re.compile(
    r"^(?:[0-9]+[ _:.-]+)?(?:eeg[ _:.-]*)?(?P<core>.*?)(?:[ _(\[-]+eeg[)\]]?)?[ ._]*$", re.DOTALL
)
_COMMON_REFERENCE = re.compile(
    r"ref\w*|av[eg]?\w*|car|com\w*|le|re|lm|gnd|g2|cms|org|a1[+/]?a?2|m1[+/]?m?2"
)
_NUMBERED = re.compile(r"(?:e|el|ch|chan|channel|eeg|electrode)?[ _#-]*([0-9]{1,4})", re.IGNORECASE)
_LETTERED = re.compile(r"(?:[0-9]-)?([A-H][0-9]{1,2})", re.IGNORECASE)

MUSCLES = (
    "fdi|apb|adm|adq|fpb|opp|ecr[bl]?|ecu|edc|eip|fcr|fcu|fds|fdp|ta|sol|soleus|bb|tb"
    "|biceps|triceps|deltoid|tibialis|thenar|hypothenar|masseter"
)
_TYPE_PATTERNS = {
    "misc": r"coil",
    "eog": r"eog|(?:^|[^a-z])[lr]?[vh]eo[udlr]?(?:$|[^a-z])|^(?:[lis]o[12]|[lr]oc|eye.*)$",
    "ecg": r"e[ck]g|^heart",
    "emg": rf"emg|(?:^|[^a-z])(?:[lr]|left|right)?(?:{MUSCLES}|mep)[lr]?(?:$|[^a-z])",
    "stim": r"^(?:status|sti ?[0-9]+|stim|trig(?:ger)?s?|markers?|events?|ttl)[ _]?[0-9]*$",
}
_AUXILIARY = re.compile(
    r"^(?:aux|bip|exg|erg|gsr|eda|resp|temp|plet|ppg|spo2|photo|acc|gyro|[xyz]_dir|misc|dc[0-9])"
    r"|^(?:re)?ref$|^(?:gnd|ground|cms|drl)$"
)
_FIDUCIALS = {
    "nasion": r"nas|nasion|nz|na|fidnz|nasi?on ?point",
    "lpa": r"lpa|fidt9|lhj|(?:left|l) ?(?:ear|tragus|p(?:re|eri) ?auricular(?: point)?)|left",
    "rpa": r"rpa|fidt10|rhj|(?:right|r) ?(?:ear|tragus|p(?:re|eri) ?auricular(?: point)?)|right",
}


def standard_names(names: Iterable[str]) -> dict[str, str]:
    """The 10-05 name of each of a cap's channels that has one."""
    return {name: site for name, (site, _) in parse_names(names).items()}


def parse_names(names: Iterable[str]) -> dict[str, tuple[str, str | None]]:
    """The 10-05 name of each channel that has one, and the reference named after it, if any."""
    names = list(names)
    lettered = is_lettered_cap(names)
    parsed = {name: _parse(name) for name in names if not (lettered and _LETTERED.fullmatch(name))}
    return {name: parts for name, parts in parsed.items() if parts}


def is_lettered_cap(names: Iterable[str]) -> bool:
    """Whether channels are numbered in banks (A1 to D32), so that C3 is not the 10-20 site."""
    return sum(bool(re.fullmatch(r"(?:[0-9]-)?[AB][0-9]{1,2}", n, re.I)) for n in names) >= 8


def channel_number(name: str) -> int | None:
    """The number of a channel called `12`, `Ch12`, `E12` or `EEG 012`."""
    match = _NUMBERED.fullmatch(name.strip())
    return int(match[1]) if match else None


def is_numbered(name: str) -> bool:
    return channel_number(name) is not None or bool(_LETTERED.fullmatch(name))


def plain_name(name: str) -> str:
    """A name without case or decoration, for matching."""
    lettered = _LETTERED.fullmatch(name)
    return (lettered[1] if lettered else _core(name)).casefold()


def type_from_name(name: str) -> str | None:
    """The channel type that a name shows, where it is not an EEG site."""
    text = name.strip().casefold()
    for kind, pattern in _TYPE_PATTERNS.items():
        if re.search(pattern, text):
            return kind
    return "misc" if _AUXILIARY.search(_core(name)) else None


def is_coil(name: str) -> bool:
    """Whether a channel is an electrode on the coil."""
    return "coil" in name.casefold()


def fiducial_name(name: str) -> str | None:
    """`nasion`, `lpa` or `rpa`, if that is what a digitised point's label means."""
    text = re.sub(r"[\s_-]+", " ", name.strip().casefold())
    return next((key for key, pattern in _FIDUCIALS.items() if re.fullmatch(pattern, text)), None)


@cache
def _sites() -> dict[str, str]:
    return {name.casefold(): name for name in standard_positions()} | _SYNONYMS


def _core(name: str) -> str:
    return _DECORATION.sub(r"\g<core>", name.strip().casefold(), count=1)


@lru_cache(maxsize=4096)
def _parse(name: str) -> tuple[str, str | None] | None:
    sites, core = _sites(), _core(name)
    if core in sites:
        return sites[core], None
    pair = re.fullmatch(r"(\w+?)[ .]*[-:/_ (]\s*(.+?)\)?", core)
    if not pair or pair[1] not in sites:
        return None
    site, second = sites[pair[1]], re.sub(r"^ref[ _.:-]*|[ _.-]*ref$", "", pair[2]) or "ref"
    if second in sites:
        # "T3/T7" gives one site both its names.
        return site, None if sites[second] == site else sites[second]
    return (site, None) if any(map(_COMMON_REFERENCE.fullmatch, (pair[2], second))) else None
