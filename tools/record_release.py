"""Record this release in tests/compatibility: its interface, a stored result and a stored study.

Run it on the commit that is released, and keep the archives of earlier releases.
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

import mne
import numpy as np

import tmsnet

TESTS = Path(__file__).resolve().parents[1] / "tests"


def shrink(folder: Path) -> None:
    """Zero all but a few sources, so that the maps compress, and drop this machine's paths."""
    for path in folder.rglob("*-lh.stc"):
        stc = mne.read_source_estimate(path)
        stc.data[100:] = 0
        stc.save(path.with_name(path.name.removesuffix("-lh.stc")), overwrite=True, verbose=False)
    for path in folder.rglob("measures.npz"):
        arrays = dict(np.load(path))
        arrays["maps"][:, 100:] = 0
        np.savez(path, **arrays)
    for path in folder.rglob(".lock"):
        path.unlink()
    for path in [*folder.rglob("*.json"), *folder.rglob("*.toml")]:
        text = path.read_text(encoding="utf-8")
        prefix = json.dumps(f"{folder}/")[1:-1]
        if prefix in text:
            path.write_text(text.replace(prefix, ""), encoding="utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(TESTS))
    import interface_support as interface
    import samples_support as samples

    target = TESTS / "compatibility"
    with tempfile.TemporaryDirectory() as scratch:
        single, study = Path(scratch).resolve() / "recording", Path(scratch).resolve() / "study"
        samples.run_recording(single)
        samples.run_commands(single)
        samples.run_study(study)
        entries = interface.code_interface() | interface.output_interface("study", study / "result")
        for kind in ("result", "qc", "mep"):
            entries |= interface.output_interface(kind, single / kind)
        (target / "interface.txt").write_text(interface.as_text(entries), encoding="utf-8")
        for name, folder, kept in (("result", single, single / "result"), ("study", study, study)):
            shrink(folder)
            with tarfile.open(target / f"{name}-{tmsnet.__version__}.tar.xz", "w:xz") as archive:
                archive.add(kept, name)
