"""Column names as headings."""

import re

_UNITS = {"ms": "ms", "s": "s", "uv": "µV", "mv": "mV", "mm": "mm", "hz": "Hz", "db": "dB"}
_COMPOUND_UNITS = {"uv_ms": "µV·ms", "uv_per_s": "µV/s", "uv2": "µV²", "mm2": "mm²"}
_ACRONYMS = "EMG ERSP GMFP ICA ISI ITC LMFP MEP MNI PCI PCIst RMS ROI SCD SCS SOUND SSP SIR"
_SPELLINGS = {word.lower(): word for word in _ACRONYMS.split()}
_WHOLE = {"p": "p", "p_corrected": "p (corrected)", "x": "x", "y": "y", "z": "z"}


def heading(name: object) -> str:
    """`mep_latency_ms` as "MEP latency (ms)"."""
    text, unit = str(name), ""
    if text in _WHOLE:
        return _WHOLE[text]
    for suffix, symbol in (_COMPOUND_UNITS | _UNITS).items():
        if text.endswith(f"_{suffix}"):
            text, unit = text.removesuffix(f"_{suffix}"), f" ({symbol})"
            break
    words = [_SPELLINGS.get(word, word) for word in re.split("_|(?<=[a-z])-(?=[a-z]+$)", text)]
    if words[0] == "n" and len(words) > 1:
        words = words[1:]
    text = " ".join(words)
    return text[:1].upper() + text[1:] + unit
