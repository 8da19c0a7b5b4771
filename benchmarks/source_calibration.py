"""Whether the ROI filters' electrode calibration would lower the error of source maps.

    TMSNET_TEST_DATA=... python benchmarks/source_calibration.py

Sources in other people's heads are added to real resting EEG, and inverted on the template. The
resting EEG has its own cap's errors and not the simulated cap's, which works against calibration.
So a second run gives both the same further errors of gain, which it should find.
"""

import logging
from itertools import product

import mne
import numpy as np
import source_people as people

from tmsnet.source import _beamformer, _calibration, make_inverse, make_rois
from tmsnet.source._calibration import calibrate
from tmsnet.source._sensors import N_VERTICES, data_subspace, electrode_sites, lead_field

N_SETS = 3
_calibration._LARGEST_MISFIT = np.inf  # always calibrate, to see what it does


def calibrated(epochs: mne.BaseEpochs, setup: people.Setup) -> mne.Forward:
    """The forward model, corrected as for the `motor` ROIs."""
    forward, names, samples = setup.forward.copy(), epochs.ch_names, epochs.get_data()
    basis = data_subspace(samples, None)
    covariance = basis.T @ _beamformer.emphasised_covariance(samples, people.SFREQ) @ basis
    gains = [lead_field(forward, names, roi.vertices) for roi in make_rois("motor", setup.head)]
    correction = calibrate(
        _beamformer.normalised(covariance),
        np.array([_beamformer.leading_modes(gain) for gain in gains]),
        _beamformer.even_activity(lead_field(forward, names, np.arange(0, N_VERTICES, 8))),
        basis,
        electrode_sites(forward, names),
    )
    gain = forward["sol"]["data"]
    forward["sol"]["data"] = forward["_orig_sol"] = correction @ (gain - gain.mean(axis=0))
    return forward


def errors(gain_error: float) -> np.ndarray:
    """(peak, without and with calibration), in mm."""
    (heads, resting), rng, found = people.GROUPS["measurement"], np.random.default_rng(0), []
    for name, who in product(heads, resting):
        setup = next(people.setups(name, own_head=False, digitised=False, n_caps=1))
        gains, inverses = rng.normal(1, gain_error, (64, 1)), []
        for _ in range(N_SETS):
            patches = rng.integers(people.N_PATCHES, size=(len(people.PEAK_SAMPLES), 1))
            snr = 2 * 8 ** rng.uniform(size=len(patches))
            epochs = people.background(f"{who}R01", setup.info, 64, rng)
            trials = gains * people.add_sources(epochs, setup, patches, snr, rng).get_data()
            epochs = mne.EpochsArray(trials, epochs.info, tmin=epochs.tmin).set_eeg_reference()
            inverses = inverses or [
                make_inverse(epochs, f) for f in (setup.forward, calibrated(epochs, setup))
            ]
            maps = epochs.average().data[:, people.PEAK_SAMPLES]
            maxima = np.transpose([inverse.magnitude(maps).argmax(axis=0) for inverse in inverses])
            mni = setup.head.mni
            found.append(np.linalg.norm(mni[maxima] - mni[setup.person.vertices[patches]], axis=2))
    return np.vstack(found)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    mne.set_log_level("error")
    for gain_error in (0.0, 0.05):
        table = errors(gain_error)
        (median, high), change = np.percentile(table, [50, 90], axis=0), np.diff(table)
        print(
            f"Gain errors of {gain_error:.0%}, {len(table)} peaks: median {median[0]:.1f} to "
            f"{median[1]:.1f} mm, 90th percentile {high[0]:.1f} to {high[1]:.1f} mm, mean change "
            f"{change.mean():+.1f} ± {change.std() / np.sqrt(len(table)):.1f} mm."
        )
