"""How near a head from a T1 alone comes to FreeSurfer's, also after the image is degraded.

    TMSNET_TEST_DATA=... python benchmarks/head_from_t1.py [CASE ...]

Colin27, from Debian's mricron-data, has no FreeSurfer surfaces: it is checked against the brain
mask that comes with it. The simulated head has a known skull. MRICRON_TEMPLATES names
Colin27's folder if it is elsewhere.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import head_support as support

from tmsnet.head import make_head, template_head
from tmsnet.head._head import cortex_points
from tmsnet.head._mesh import Projector, fit_affine, transform

COLIN = Path(os.environ.get("MRICRON_TEMPLATES", "/usr/share/mricron/templates"))
NO_TILT = np.eye(4)
TILT = support.rotation([25, 0, 0])
CASES = {
    "as is": (NO_TILT, lambda image: image),
    "25° tilt": (TILT, lambda image: support.tilted(image, TILT)),
    "axes reordered": (NO_TILT, support.reordered),
    "bias 0.5 to 1.5": (NO_TILT, support.with_bias),
    "noise 8%": (NO_TILT, lambda image: support.with_noise(image, 0.08 * 110)),
    "0.7 mm": (NO_TILT, lambda image: support.resampled(image, 0.7)),
    "3 mm": (NO_TILT, lambda image: support.resampled(image, 3.0)),
}


def thickness_text(head):
    low, middle, high = np.percentile(support.skull_thickness(head), [5, 50, 95])
    return f"{middle:.1f} ({low:.1f} to {high:.1f})"


def atrophied(image, folder):
    """Ventricles 12 mm wider on every side, and gyri 2.5 mm thinner, inside the same skull."""
    image = support.resampled(image, 2.0)
    found = support.in_scanner(make_head(image, "young", folder, overwrite=True))
    pose = fit_affine(1000 * cortex_points(template_head()), found["white"].points)
    return support.with_atrophy(image, found["inner_skull"], pose, 12, 2.5)


def report_freesurfer_head(wanted, folder):
    subject = Path(os.environ["TMSNET_TEST_DATA"], "head", "sample_ecog")
    image = nib.load(subject / "mri" / "T1.mgz")
    cases = {**CASES, "atrophy, 2 mm": (NO_TILT, lambda image: atrophied(image, folder))}
    print("| Image | Scalp | Cortex | Inside watershed | Pial enclosed | Skull |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, (tilt, degrade) in cases.items():
        if wanted(name):
            head = make_head(degrade(image), "case", folder, overwrite=True)
            score = support.against_freesurfer(head, subject, tilt)
            print(
                f"| {name} | {score.scalp:.2f} | {score.cortex:.2f} | {score.inside_watershed:.1f} "
                f"| {score.pial_enclosed:.2%} | {thickness_text(head)} |",
                flush=True,
            )


def report_colin(folder):
    head = make_head(COLIN / "ch2.nii.gz", "colin", folder)
    brain = nib.load(COLIN / "ch2bet.nii.gz")
    tissue = ndimage.binary_opening(np.asarray(brain.dataobj) > 70)
    rim = transform(brain.affine, np.argwhere(tissue & ~ndimage.binary_erosion(tissue))[::10])
    height = Projector(support.in_scanner(head)["inner_skull"])(rim).distance
    print(
        f"\nColin27: {np.mean(height < 0):.2%} of the brain's surface voxels are enclosed;", end=""
    )
    print(f" skull {thickness_text(head)} mm; {len(head.warnings)} warning(s)")


def report_simulated(folder):
    for voxel in (1.0, 3.0):
        image, truth = support.simulated_t1(voxel)
        errors = support.surface_errors(make_head(image, "model", folder, overwrite=True), truth)
        listed = ", ".join(f"{name} {error:.2f}" for name, error in errors.items())
        print(f"\nSimulated head, {voxel:.0f} mm voxels: mean error (mm) of {listed}")


def report_clinical(folder):
    print("\n| Image | Left temple | Right temple | Crown | Warnings |")
    print("| --- | --- | --- | --- | --- |")
    for path in sorted(Path(os.environ["TMSNET_TEST_DATA"], "..", "cases", "heads").glob("*.gz")):
        head = make_head(path, "clinical", folder, overwrite=True)
        medians = " | ".join(f"{mm:.1f}" for mm in support.skull_by_part(head).values())
        print(f"| {path.name} | {medians} | {len(head.warnings)} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)

    def wanted(name):
        return name in sys.argv[1:] or not sys.argv[1:]

    with tempfile.TemporaryDirectory() as scratch:
        report_freesurfer_head(wanted, scratch)
        if wanted("colin"):
            report_colin(scratch)
        if wanted("simulated"):
            report_simulated(scratch)
        if wanted("clinical"):
            report_clinical(scratch)
