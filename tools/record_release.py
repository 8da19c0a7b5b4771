"""Record this release in tests/compatibility: its interface, and a result, a study and a head.

Run it on the commit that is released, and keep the archives of earlier releases.
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

import mne
import nibabel as nib
import numpy as np

import tmsnet
from tmsnet._core.files import file_sha256
from tmsnet.cli import main

TESTS = Path(__file__).resolve().parents[1] / "tests"
TARGET = TESTS / "compatibility"
N_SOURCES_KEPT = 100


def shrink(folder: Path) -> None:
    """Zero all but a few sources, and all voxels, so that they compress."""
    for path in folder.rglob("*-lh.stc"):
        stc = mne.read_source_estimate(path)
        stc.data[N_SOURCES_KEPT:] = 0
        stc.save(path.with_name(path.name.removesuffix("-lh.stc")), overwrite=True, verbose=False)
    for path in folder.rglob("measures.npz"):
        arrays = dict(np.load(path))
        arrays["maps"][:, N_SOURCES_KEPT:] = 0
        np.savez(path, **arrays)
    for path in folder.rglob("T1.mgz"):
        image = nib.load(path)
        nib.save(nib.MGHImage(np.zeros(image.shape, np.uint8), image.affine, image.header), path)
    for path in folder.rglob(".lock"):
        path.unlink()


def make_paths_relative(folder: Path) -> None:
    prefix = json.dumps(f"{folder}/")[1:-1]
    for path in [*folder.rglob("*.json"), *folder.rglob("*.toml")]:
        text = path.read_text(encoding="utf-8")
        if prefix in text:
            path.write_text(text.replace(prefix, ""), encoding="utf-8")


def hash_again(folder: Path) -> None:
    """`tmsnet.load` would refuse the files that were changed here as damaged."""
    for path in folder.rglob("provenance.json"):
        provenance = json.loads(path.read_bytes())
        for step in provenance["steps"].values():
            step["files"] = {file: (path.parent / file).stat().st_size for file in step["files"]}
            step["sha256"] = {file: file_sha256(path.parent / file) for file in step["files"]}
        path.write_text(json.dumps(provenance, indent=1, ensure_ascii=False), encoding="utf-8")


def pack(kind: str, folder: Path, parts: list[str]) -> None:
    """Archive these parts of `folder`, under their names."""
    for path in (path for part in parts for path in [folder / part, *(folder / part).rglob("*")]):
        for local in (tempfile.gettempdir(), TESTS.parent, sys.prefix):
            if path.is_file() and f"{local}/".encode() in path.read_bytes():
                sys.exit(f"{path} names {local}, a path of this machine.")
    with tarfile.open(TARGET / f"{kind}-{tmsnet.__version__}.tar.xz", "w:xz", preset=9) as archive:
        for part in parts:
            archive.add(folder / part, part)


def record_interface(entries: dict[str, list[str]]) -> None:
    """Add to the list. What an earlier release had stays in it."""
    path = TARGET / "interface.txt"
    earlier = interface.from_text(path.read_text(encoding="utf-8"))
    if broken := interface.breaks(earlier, entries):
        sys.exit("\n".join(["This release breaks an earlier one:", *broken]))
    path.write_text(interface.as_text(entries), encoding="utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(TESTS))
    import interface_support as interface
    import pytest
    import samples_support as samples
    from head_support import simulated_t1

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch).resolve()
        single, study, subjects = root / "recording", root / "study", root / "subjects"
        samples.run_recording(single)
        samples.run_commands(single)
        samples.run_study(study)
        tmsnet.head.make_head(simulated_t1(1.5)[0], "sub-01", subjects)
        with pytest.raises(SystemExit, match="0"):
            main(["init", "--out", str(single / "tmsnet.toml")])
        entries = interface.code_interface() | interface.output_interface("study", study / "result")
        for kind in ("result", "qc", "mep"):
            entries |= interface.output_interface(kind, single / kind)
        record_interface(entries)
        for folder in (single, study, subjects):
            shrink(folder)
            make_paths_relative(folder)
            hash_again(folder)
        pack("result", single, ["result", "config.toml", "tmsnet.toml"])
        pack("study", root, ["study"])
        pack("head", root, ["subjects"])
