"""The units of single values, which mostly stand at the end of their names."""

_ENDINGS = {
    "_uv_ms": "µV·ms", "_ln_uv": "ln µV", "_peak_slope_uv": "µV per unit of intensity",
    "_uv": "µV", "_ms": "ms", "_hz": "Hz", "_db": "dB", "_mm2": "mm²", "_mm": "mm",
}  # fmt: skip
_NAMES = {
    "pci": "",
    "propagation:amplitude": "µV",
    "propagation:onset": "ms",
    "propagation:delay": "ms",
    "scs": "m",
    "resting_threshold": "intensity",
    "recruitment_midpoint": "intensity",
}


def unit_of(measure: str, family_unit: str = "") -> str:
    """Empty for a pure number."""
    if measure in _NAMES:
        return _NAMES[measure]
    return family_unit or next((u for end, u in _ENDINGS.items() if measure.endswith(end)), "")
