"""Localises sources simulated on a person's FreeSurfer cortex, with each kind of head.

    TMSNET_TEST_DATA=... python benchmarks/head_localisation.py

The data come from FreeSurfer's cortex and watershed surfaces, with a skull of 0.006 S/m, so no
head that inverts them made them. The error is the distance, on the person's own cortex, from the
true vertex to the vertex at the sLORETA maximum: that spares the template its difference in size.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import head_support as support

from tmsnet.head import (
    HeadOptions,
    coregister,
    load_head,
    make_forward,
    make_head,
    scale_template,
    template_head,
)
from tmsnet.head._head import cortex_points
from tmsnet.head._mesh import Projector, transform

N_CAPS, N_SOURCES, SNR = 5, 200, 10
CAP_TURN_DEGREES, ELECTRODE_SCATTER, DIGITISER_ERROR, FIDUCIAL_ERROR = 3, 0.002, 0.001, 0.003


def put_on_cap(person, rng):
    """A cap that sits a little askew: its exact positions, and those that a digitiser gives."""
    usual = support.positions(coregister(support.standard_info(), person))
    askew = transform(support.rotation(rng.normal(0, CAP_TURN_DEGREES, 3)), usual)
    askew += rng.normal(0, ELECTRODE_SCATTER, askew.shape)
    true = Projector(person.bem_surfaces()["outer_skin"])(askew).points
    exact = support.digitised_info(true, person.fiducials)
    trans = mne.channels.compute_native_head_t(
        mne.channels.make_dig_montage(None, *person.fiducials[[1, 0, 2]], coord_frame="mri")
    )
    digitised = support.digitised_info(
        true + rng.normal(0, DIGITISER_ERROR, true.shape),
        person.fiducials + rng.normal(0, FIDUCIAL_ERROR, (3, 3)),
    )
    return coregister(exact, person, trans=trans), digitised


def simulate(person, coregistration, rng):
    """Vertices, and the potentials of a dipole at right angles to the cortex at each."""
    options = HeadOptions(skull_s_per_m=0.006)
    forward = make_forward(coregistration.info, person, options, coregistration=coregistration)
    fixed = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
    vertices = rng.choice(np.flatnonzero(person.cortex_mask), N_SOURCES, replace=False)
    data = fixed[:, vertices] / fixed[:, vertices].std(axis=0)
    return vertices, 1e-6 * (data + rng.normal(0, 1 / SNR, data.shape))


def localise(data, info, head):
    evoked = mne.EvokedArray(data, info).set_eeg_reference(projection=True)
    noise = mne.make_ad_hoc_cov(info)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, make_forward(info, head), noise, loose=1.0, depth=None
    )
    maps = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / SNR**2, "sLORETA").data
    return (maps * head.cortex_mask[:, None]).argmax(axis=0)


def main(scratch):
    subjects = Path(os.environ["TMSNET_TEST_DATA"], "head")
    person = load_head("sample_ecog", subjects)
    personal = make_head(subjects / "sample_ecog" / "mri" / "T1.mgz", "personal", scratch)
    cortex, standard = 1000 * cortex_points(person), support.standard_info()
    rng, errors, scaled = np.random.default_rng(0), {}, None
    for _ in range(N_CAPS):
        coregistration, digitised = put_on_cap(person, rng)
        vertices, data = simulate(person, coregistration, rng)
        scaled = scaled or scale_template(digitised)
        for name, (head, info) in {
            "from the T1 | digitised": (personal, digitised),
            "from the T1 | standard": (personal, standard),
            "scaled template | digitised": (scaled, digitised),
            "template | standard": (template_head(), standard),
        }.items():
            found = cortex[localise(data, info, head)]
            errors.setdefault(name, []).extend(np.linalg.norm(found - cortex[vertices], axis=1))
    print("| Head | Electrodes | Median error (mm) | Mean (mm) |\n| --- | --- | --- | --- |")
    for name, values in errors.items():
        print(f"| {name} | {np.median(values):.1f} | {np.mean(values):.1f} |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
