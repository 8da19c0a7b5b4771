"""Less weight for the electrodes whose response no source in the head explains."""

from collections.abc import Sequence

import mne
import numpy as np

from tmsnet.clean._internal import electrode_errors
from tmsnet.head import Head
from tmsnet.source._sensors import N_PER_HEMISPHERE, lead_field

_GRID = 642  # each hemisphere's first vertices, 10 mm apart
# An electrode's own error, as a share of the response. Most sound caps have none above it,
# and benchmarks/source_electrodes.py hardly changes from 0.18 to 0.25.
_TOLERATED = 0.2
_LEAST_WEIGHT = 1e-4


def electrode_weights(
    response: np.ndarray,
    noise: np.ndarray,
    basis: np.ndarray,
    forward: mne.Forward,
    ch_names: Sequence[str],
    head: Head,
) -> np.ndarray:
    """One over the factor by which each channel's variance is to be raised: 1 for a sound one.

    It falls faster than the error's square, so the larger an error, the less of it gets through.
    """
    cortex = np.flatnonzero(head.cortex_mask)
    fields = lead_field(forward, ch_names, cortex[cortex % N_PER_HEMISPHERE < _GRID])
    errors = electrode_errors(response, noise, fields, basis)
    return np.maximum(np.maximum(errors / _TOLERATED, 1) ** -4, _LEAST_WEIGHT)


def added_variance(weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What the weights add to white noise of unit variance, (rank, rank)."""
    return basis.T * (1 / weights - 1) @ basis
