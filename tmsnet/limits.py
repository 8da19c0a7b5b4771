"""Sizes that tmsnet refuses before it allocates memory. All are well above real use."""

__all__ = [
    "MAX_CHANNELS",
    "MAX_IMAGE_VOXELS",
    "MAX_ROIS",
    "MAX_SAMPLES",
    "MAX_SURROGATES",
    "MAX_TRIALS",
]

MAX_CHANNELS = 1024
MAX_SAMPLES = 2_000_000_000  # per channel: 27 hours at 20 kHz
MAX_TRIALS = 20_000
MAX_ROIS = 256
MAX_SURROGATES = 100_000  # permutations and bootstraps too
MAX_IMAGE_VOXELS = 640**3
