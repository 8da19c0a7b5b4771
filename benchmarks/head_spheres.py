"""The boundary-element solver against the exact potential of a dipole in three spheres."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from head_support import RADII, three_sphere_errors

BELOW_SKULL_MM = 70, 40, 20, 10, 5

if __name__ == "__main__":
    depths = [RADII[0] - mm / 1000 for mm in BELOW_SKULL_MM]
    errors = three_sphere_errors(4, (0.33, 0.0042, 0.33), depths)
    print("| Below the skull (mm) | Error of shape (RDM) | Error of size |\n| --- | --- | --- |")
    for mm, shape, size in zip(BELOW_SKULL_MM, *errors, strict=True):
        print(f"| {mm} | {shape:.4f} | {size:.1%} |")
