"""Run the tutorial and the demo, and copy their figures, made smaller, to docs/images."""

import sys
import tempfile
from pathlib import Path

from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from manual_support import DOCS, follow, run

WIDTH = 1300  # pixels
PICTURES = {
    "quality": "s01-qc/figures/quality.png",
    "cleaning": "s01/figures/cleaning.png",
    "summary": "s01/figures/summary.png",
    "summary-bad": "s01-basic/figures/summary.png",
    "tutorial-propagation": "s01/figures/propagation.png",
    "propagation": "demo/figures/propagation.png",
    "changes": "s01/figures/changes.png",
    "contrast": "s01/figures/contrast.png",
    "network": "paper/network.png",
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(follow("tutorial.md", Path(scratch)))
        run(["tmsnet", "demo", "--out", "demo"], Path(scratch))
        for name, path in PICTURES.items():
            picture = Image.open(Path(scratch) / path).convert("RGB")
            picture.thumbnail((WIDTH, 10 * WIDTH), Image.Resampling.LANCZOS)
            picture.save(DOCS / "images" / f"{name}.png", optimize=True)
