"""Column names as headings."""

_UNITS = {"ms": "ms", "s": "s", "uv": "µV", "mv": "mV", "mm": "mm", "hz": "Hz", "db": "dB"}
_COMPOUND_UNITS = {
    "uv_ms": "µV·ms",
    "uv_per_s": "µV/s",
    "uv_per_trial": "µV a trial",
    "percent": "%",
    "uv2": "µV²",
    "mm2": "mm²",
}
_ACRONYMS = "EMG ERSP GMFP ICA ISI ITC LMFP MEP MNI PCI PCIst RMS ROI SCD SCS SOUND"
_SPELLINGS = {word.lower(): word for word in _ACRONYMS.split()}
_WHOLE = {
    "ssp-sir": "SSP-SIR",
    "p_corrected": "p (corrected)",
    "r_squared": "R²",
    "sfreq_hz": "Sampling rate (Hz)",
    "line_freq_hz": "Mains frequency (Hz)",
    "n_with_artifact": "Trials with an artifact",
    "n_unmarked": "Pulses without a marker",
    "n_saturated": "Saturated channels",
    "n_clipped": "Clipped channels",
} | {letter: letter for letter in "pxyz"}


def heading(name: object) -> str:
    """`mep_latency_ms` as "MEP latency (ms)"."""
    text, unit = str(name), ""
    if text in _WHOLE:
        return _WHOLE[text]
    if " " in text:  # a phrase, which may hold a user's label
        return text[:1].upper() + text[1:]
    for suffix, symbol in (_COMPOUND_UNITS | _UNITS).items():
        if text.endswith(f"_{suffix}"):
            text, unit = text.removesuffix(f"_{suffix}"), f" ({symbol})"
            break
    if text.islower():  # a key, such as "line-noise"
        text = text.replace("-", "_")
    words = [_SPELLINGS.get(word, word) for word in text.split("_")]
    if words[0] == "n" and len(words) > 1:
        words = words[1:]
    text = " ".join(words)
    return text[:1].upper() + text[1:] + unit
