"""Whether the header of a DICOM series describes a T1-weighted anatomical image."""

import re
from typing import Literal, TypeAlias

Weighting: TypeAlias = Literal["t1", "maybe-t1", "unknown", "other"]

# A word may follow a plane, "3D" or a Philips letter. The "t2" of "iPAT2" starts none.
_START = r"(?<![a-z])(?:[desv]|sag|cor|tra|axi?|wip|fs|ir|mpr|[ft]se)?"
_END = r"(?![a-z])"
_T1 = re.compile(rf"{_START}t1(?!\d)|mp ?2? ?rage|mpr{_END}|spgr|bravo|tfl|tfe|mdeft")
_OTHER = re.compile(
    rf"flair|locali[sz]er|scout|survey|field ?map|{_START}(?:"
    r"t2(?!\d)|dwi|dti|diffusion|bold|inv ?[12]|setter|calibration"
    r"|f ?map|fm[23]d|b[01] ?(?:map|pre ?scan)|t1 ?(?:map|images)|perfusion|tgse|ep[23]d|angio"
    rf"|(?:p? ?c? ?asl|cbf|m0|m ?zero|swi|swan|qsm|tof|mra|pdw?){_END})"
)
_NOT_MAGNITUDE = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}
_LONGEST_ECHO_MS = 10  # a T1-weighted gradient echo has 2 to 5, and a T2*-weighted one 15 or more


def weighting(tags: dict[str, str]) -> Weighting:
    """`t1` if it is named so, and `maybe-t1` for any other 3-D gradient echo that is short."""
    name = _words(tags["description"] or tags["protocol"])
    stated = _words(" ".join([tags["sequence"], tags["contrast"], tags["type"]]))
    echo_planar = "EP" in tags["scanning"].split("\\") or tags["echo_planar"] == "YES"
    if _OTHER.search(name) or _OTHER.search(stated) or echo_planar or not is_magnitude(tags):
        return "other"
    if tags["modality"] != "MR":
        return "unknown"
    if _T1.search(name):
        return "t1"
    # Philips calls the contrast and the sequence of every spoiled gradient echo T1.
    if re.search("tfl|tfe|mp ?2? ?rage", stated):
        return "t1"
    short_echo = "GR" in tags["scanning"] and 0 < echo_ms(tags) < _LONGEST_ECHO_MS
    is_likely = _T1.search(stated) or (tags["acquisition"] == "3D" and short_echo)
    return "maybe-t1" if is_likely else "unknown"


def is_magnitude(tags: dict[str, str]) -> bool:
    return not _NOT_MAGNITUDE & {tags["component"], *tags["type"].upper().split("\\")[2:]}


def echo_ms(tags: dict[str, str]) -> float:
    """0 if it is not given."""
    return float(tags["echo"]) if re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", tags["echo"]) else 0.0


def _words(text: str) -> str:
    """In lower case, with spaces for punctuation and in names such as SagT2."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", text).lower()
