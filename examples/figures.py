"""Redraw three figures of the demo, small enough for a web page. The data are simulated.

    python examples/figures.py [DEMO_FOLDER] [--out FOLDER]

DEMO_FOLDER is what `tmsnet demo --out` wrote. Without it, the demo's analysis is run first.
"""

import argparse
import tempfile
from pathlib import Path

import tmsnet
from tmsnet.simulate import simulate_recording
from tmsnet.viz import FigureOptions, draw_figure

NAMES = ("summary", "network", "contrast")


def write_pictures(result, folder):
    folder.mkdir(parents=True, exist_ok=True)
    options = FigureOptions(dpi=150)
    for name in NAMES:
        figure = draw_figure(result, name, options)  # a matplotlib figure: adjust it as you like
        figure.savefig(folder / f"{name}.png", pil_kwargs={"optimize": True})
        print(folder / f"{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("demo", nargs="?", type=Path)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.demo:
            result = tmsnet.load(arguments.demo)
        else:
            raw = simulate_recording().raw
            result = tmsnet.run(raw, Path(scratch) / "demo", rois="motor", until="connectivity")
        write_pictures(result, arguments.out)
