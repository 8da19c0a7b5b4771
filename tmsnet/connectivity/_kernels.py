"""Compiling the kernels of the default analysis ahead of their use."""

import numpy as np

from tmsnet.connectivity._graphs.batched_metrics import weighted_metrics, without_loops
from tmsnet.connectivity._models.spectra import band_dtf, each_frequency
from tmsnet.connectivity._models.subsets import compiled_solver


def load_kernels() -> None:
    """Run each on a tiny problem, in the order in which an analysis needs them."""
    links = band_dtf(np.full((1, 2, 1, 2), 0.1), np.array([0.1]), each_frequency(1))
    weighted_metrics(without_loops(links[0]))
    compiled_solver()
