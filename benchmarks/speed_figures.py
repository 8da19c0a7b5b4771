"""How long the default figures and the report take, on the simulated demo.

    python benchmarks/speed_figures.py [DEMO_FOLDER]

DEMO_FOLDER is what `tmsnet demo --out` wrote. Without it, the demo's analysis is run first.
"""

import sys
import tempfile
import time
from pathlib import Path

import tmsnet
from tmsnet import report, viz
from tmsnet.simulate import simulate_recording


def timed(name, work, files):
    wall, cpu = time.perf_counter(), time.process_time()
    made = work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    size = sum(path.stat().st_size for path in files(made)) / 1e6
    print(f"| {name} | {wall:.1f} | {cpu:.1f} | {size:.1f} |")
    return made


def main(folder):
    if len(sys.argv) > 1:
        result = tmsnet.load(sys.argv[1])
    else:
        raw = simulate_recording().raw
        result = tmsnet.run(raw, folder / "demo", rois="motor", until="connectivity")
    print("| Output | Time (s) | CPU time (s) | Size (MB) |\n| --- | --- | --- | --- |")
    figures = timed(
        "Default figures",
        lambda: viz.save_figures(result, folder / "figures"),
        lambda made: [path for paths in made.values() for path in paths],
    )
    timed("Report", lambda: report.write_report(result, figures, folder / "r.html"), lambda p: [p])
    print(f"\n{len(figures)} figures, drawn {'with' if viz.has_opengl() else 'without'} OpenGL.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
