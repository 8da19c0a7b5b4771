"""The coil's field against the exact one in a sphere and MNE's in a head, and its time.

python benchmarks/source_field.py
"""

import sys
import time
from pathlib import Path

import mne
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import field_support as support

from tmsnet.head import FieldOptions, coil_field, template_head
from tmsnet.head._field.coils import built_in_coil
from tmsnet.head._field.induction import induced_field
from tmsnet.head._head import cortex_points
from tmsnet.head._mesh import Mesh, icosphere

COILS = ("magstim-70", "magventure-c-b60")
SKULL_RADIUS = 0.075


def in_a_sphere() -> None:
    sphere, rays = icosphere(4), np.random.default_rng(0).normal(size=(2000, 3))
    rays = np.abs(rays) / np.linalg.norm(rays, axis=1, keepdims=True)
    dipoles = support.placed(built_in_coil(COILS[0]), support.ON_TOP)
    print("| Under the skull (mm) | Largest error, as a share of the peak |\n| --- | --- |")
    for depth in (1, 2, 3, 5, 10, 20):
        points = (SKULL_RADIUS - depth / 1e3) * rays
        found = induced_field(
            Mesh(SKULL_RADIUS * sphere.points, sphere.triangles), *dipoles, points
        )
        exact = support.sphere_field(*dipoles, points)
        error = np.linalg.norm(found - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()
        print(f"| {depth} | {error:.2%} |")


def against_mne() -> None:
    """By reciprocity, from MNE's MEG lead field for a point magnetometer at each dipole."""
    head = template_head()
    field = coil_field(head, FieldOptions(at="C3"))
    positions, moments = support.placed(built_in_coil(COILS[0]), field.pose)
    sizes = np.linalg.norm(moments, axis=1)
    info = mne.create_info(len(sizes), 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel, place, axis in zip(info["chs"], positions, moments / sizes[:, None], strict=True):
        across = field.pose[:3, 0]
        channel["loc"][:] = [*place, *across, *np.cross(axis, across), *axis]
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    vertices = field.stimulated_region
    points = cortex_points(head)[vertices]
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": np.ones_like(points)})
    model = mne.make_bem_model(head.subject, None, [0.33], head.subjects_dir)
    model[0]["tris"] = model[0]["tris"].astype(int)  # MNE's kernel needs the native byte order
    forward = mne.make_forward_solution(info, None, space, mne.make_bem_solution(model), eeg=False)
    theirs = -1e6 * (sizes @ forward["sol"]["data"]).reshape(-1, 3)
    errors = np.linalg.norm(field.vectors[vertices] - theirs, axis=1) / field.magnitude.max()
    print(
        f"Over C3, against MNE in the stimulated region: a median {np.median(errors):.2%} "
        f"of the peak, and at most {errors.max():.2%}."
    )


def main() -> None:
    for label in ("first", "second"):
        start, cpu = time.perf_counter(), time.process_time()
        coil_field(template_head(), FieldOptions(at="C3"))
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        print(f"The {label} pose took {seconds:.1f} s ({cpu:.1f} s of CPU).")
    for name in COILS:
        size, depth = support.size_and_depth(built_in_coil(name))
        print(f"{name}: {size:.2f} V/m per A/µs, and half of it {depth:.1f} mm deeper.")
    in_a_sphere()
    against_mne()


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
