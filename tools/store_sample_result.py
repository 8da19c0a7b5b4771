"""Store a small simulated result of the current format in tests/compatibility.

Run it once for each new format version, and keep the archives of the earlier ones.
"""

import json
import tarfile
import tempfile
from pathlib import Path

import mne

import tmsnet
from tmsnet.pipeline._provenance import FORMAT_VERSION
from tmsnet.simulate import SimulationOptions, simulate_recording

CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
SETTINGS = {
    "clean.sfreq_hz": 200,
    "clean.lowpass_hz": 45,
    "clean.epoch_ms": [-450, 350],
    "connectivity.window_ms": [60, 140],
    "connectivity.n_surrogates": 99,
    "contrast.n_permutations": 99,
}


def shrink(folder: Path) -> None:
    """Zero all but a few sources, so that the maps compress, and drop this machine's paths."""
    for path in folder.glob("*-lh.stc"):
        stc = mne.read_source_estimate(path)
        stc.data[10:] = 0
        stc.save(path.with_name(path.name.removesuffix("-lh.stc")), overwrite=True)
    (folder / ".lock").unlink(missing_ok=True)
    provenance = json.loads((folder / "provenance.json").read_text(encoding="utf-8"))
    assert list(provenance["inputs"]) == ["<object in memory>"]


if __name__ == "__main__":
    options = SimulationOptions(n_trials=24, channels=CHANNELS.split(), artifacts="mild")
    target = Path(__file__).parents[1] / "tests" / "compatibility"
    with tempfile.TemporaryDirectory() as scratch:
        tmsnet.run(simulate_recording(options).raw, scratch, set=SETTINGS, until="connectivity")
        shrink(Path(scratch))
        with tarfile.open(target / f"result-v{FORMAT_VERSION}.tar.xz", "x:xz") as archive:
            archive.add(scratch, "result")
