"""Named groups of settings."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    # Petrichella (2016)
    "published": {
        "clean": {"recipe": "basic"},
        "sources": {"method": "MNE"},
        "rois": {"choice": "peaks", "add_stimulated": False, "series": "MNE"},
        "connectivity": {
            "estimator": "kalman",
            "order": "schwarz",
            "model": {"rate_hz": "native"},
            "test": "phase",
            "n_surrogates": 1000,
        },
    },
}
