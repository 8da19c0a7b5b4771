"""FIF files, told apart by their content and not their name."""

import re
from pathlib import Path

import mne

from tmsnet.io._formats.companions import with_lower_suffix
from tmsnet.io._formats.fif_names import restore_names, unescape_labels
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.prepare import source_from_mne
from tmsnet.io._recordings.source import Recording, Source, choose_average

_NO_RECORDING = "it holds no recording"
_NOT_A_RECORDING = re.compile(
    r"[-_](trans|fwd|inv|cov|src|bem|sol|ica|proj|eve|annot|fiducials|head|dense|dig|info)\.fif"
    r"|_split-0*([2-9]|[1-9][0-9])_"
)


def files(path: Path) -> list[Path]:
    """A long recording continues in further files."""
    try:
        raw = mne.io.read_raw_fif(_openable(path), verbose="error")
    except ValueError:  # not continuous
        stem = path.name.removesuffix(".fif")
        parts = [path.with_name(f"{stem}-{number}.fif") for number in range(1, 100)]
        if "_split-01_" in stem:
            names = (path.name.replace("_split-01_", f"_split-{n:02}_") for n in range(2, 100))
            parts += map(path.with_name, names)
        return [path, *(part for part in parts if part.exists())]
    return [path, *map(Path, raw.filenames[1:])]


def may_hold_recording(path: Path) -> bool:
    """False for MNE's other products, and for the later parts of a long recording."""
    later = re.fullmatch(r"(.+)-[0-9]+(\.fif(?:\.gz)?)", path.name)
    if later and path.with_name(later[1] + later[2]).exists():
        return False
    return not _NOT_A_RECORDING.search(path.name)


def read(path: Path, options: InputOptions) -> Source:
    return source_from_mne(path.name, _open(_openable(path), options))


def _openable(path: Path) -> Path:
    """MNE unpacks only what ends in a lower-case .gz."""
    return with_lower_suffix(path) if path.suffix.lower() == ".gz" else path


def _open(path: Path, options: InputOptions) -> Recording:
    """Each of MNE's readers says with a ValueError that the file holds nothing of its kind."""
    try:
        raw = mne.io.read_raw_fif(path)
        raw.get_data(start=raw.n_times - 1)  # a cut-off last block fails only when it is read
        return _named(raw)
    except ValueError as error:
        if "Could not find measurement" in str(error):
            raise ValueError(_NO_RECORDING) from error
        if "No raw data" not in str(error):
            raise
    try:
        return _named(mne.read_epochs(path, proj=False, preload=False))
    except ValueError as error:
        if "Could not find" not in str(error):
            raise
    stored = mne.read_evokeds(path, proj=False)
    averages = [_named(evoked) for evoked in stored if evoked.kind == "average"]
    if not averages:
        raise ValueError(_NO_RECORDING)
    labels = [evoked.comment or "" for evoked in averages]
    return averages[choose_average(path.name, labels, options.condition)]


def _named(inst: Recording) -> Recording:
    unescape_labels(inst)
    return restore_names(inst)
