"""Recordings on disk: which format, which files, and the way to one prepared MNE object."""

import os
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import mne

from tmsnet._core.files import StrPath
from tmsnet._core.folders import walk_folders
from tmsnet._core.opened import note_opened
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, TmsnetError
from tmsnet.io._formats import brainvision, cnt, curry, edf, eeglab, egi, eximia, fieldtrip, fif
from tmsnet.io._formats.companions import find_beside
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.brainsight import is_brainsight, read_brainsight_emg
from tmsnet.io._positions.layout import Layout
from tmsnet.io._recordings.bids import apply_sidecars, sidecar_files, sidecar_layout
from tmsnet.io._recordings.prepare import Electrodes, given_layout, prepare
from tmsnet.io._recordings.runs import join_runs
from tmsnet.io._recordings.source import Recording, Source, check_size
from tmsnet.io._recordings.trial_events import add_sidecar_events
from tmsnet.io._tables.text import check_text_size, existing_file, listing, readable_file


@dataclass(frozen=True)
class _Format:
    name: str
    read: Callable[[Path, InputOptions], Source]
    files: Callable[[Path], list[Path]] = lambda path: [path]


def _read_brainsight(path: Path, options: InputOptions) -> Source:
    return Source(path.name, read_brainsight_emg(path), unit=1e-6)


_FORMATS = {
    ".vhdr": _Format("BrainVision", brainvision.read, brainvision.files),
    ".ahdr": _Format("V-Amp", brainvision.read, brainvision.files),
    ".set": _Format("EEGLAB", eeglab.read, eeglab.files),
    ".edf": _Format("EDF", edf.read),
    ".bdf": _Format("BDF", edf.read),
    ".fif": _Format("FIF", fif.read, fif.files),
    ".fif.gz": _Format("FIF", fif.read, fif.files),
    ".cnt": _Format("ANT or Neuroscan", cnt.read, cnt.files),
    ".cdt": _Format("Curry", curry.read, curry.files),
    ".dat": _Format("Curry", curry.read, curry.files),
    ".raw": _Format("EGI", egi.read_simple_binary),
    ".mff": _Format("EGI", egi.read_mff, egi.mff_files),
    ".nxe": _Format("eXimia", eximia.read),
    ".mat": _Format("MATLAB", fieldtrip.read),
    ".txt": _Format("Brainsight", _read_brainsight),
}
# A user may point at any file of a recording. These lead to the one that opens it.
_OPENED_BY: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((".vmrk", ".dat", ".avg"), (".vhdr",)),
    **dict.fromkeys((".dpa", ".dpo"), ("",)),
    **dict.fromkeys((".dap", ".rs3"), (".dat",)),
    ".eeg": (".vhdr", ".ahdr"),
    ".amrk": (".ahdr",),
    ".seg": (".vhdr", ".cnt"),
    ".fdt": (".set",),
}
# What MNE says of things that are corrected here, or that change no result.
_UNIMPORTANT = re.compile(
    "does not conform to MNE naming|Online software filter|No info on DataPoints|No coordinate info"
    "|Not setting position|Channels contain different|measurement date|Could not parse meas date"
    "|Number of records from the header|Incorrect number of samples|Invalid patient information"
    "|annotation.s. that were expanding|mixed sampling frequencies|not referenced to the same"
    "|Complex objects|cannot import Matlab string|Fiducial point|head radius|Highpass cutoff"
    "|MNE-Python currently only supports|invalid value encountered|divide by zero|Mean of empty"
    "|Did not find any event code"
)
# How libraries say that a file ends too soon, or that its bytes make no sense.
_BROKEN_ERRORS = (EOFError, struct.error, zlib.error)
_BROKEN = re.compile("truncated|could not read bytes|Invalid tag|FIF tag|buffer size must be")
_TEXT_SUFFIXES = {".txt", ".tsv", ".json", ".vhdr", ".ahdr", ".vmrk", ".amrk"}
_HUGE_BYTES = 2**30  # to hash more takes longer than to open the recording
_NOT_RAW_DATA = {"derivatives", "sourcedata", "code"}


def read_recording(
    path: StrPath | Sequence[StrPath],
    options: InputOptions | None = None,
    *,
    electrodes: Electrodes = None,
) -> Recording:
    """Read a continuous recording, epochs or an average; or several runs, joined in order.

    The result is in volts, with standard channel names, the right channel types, and a position
    in head coordinates for every EEG channel. These come from `electrodes` (a file or a montage),
    BIDS sidecars or the recording, if measured, and are otherwise the standard ones. A Raw is not
    loaded, starts at sample 0 and has its markers as annotations. In epochs and averages, time
    zero is the pulse.

    Parameters
    ----------
    path : path-like or sequence of path-like
        Any file of the recording, or an EGI `.mff` folder; or one for each run.
    options : InputOptions, optional
        What the files leave unsaid, or say wrongly.
    electrodes : path-like or mne.channels.DigMontage, optional
        Electrode positions, which overrule those of the recording.

    Returns
    -------
    mne.io.Raw, mne.Epochs or mne.Evoked
        The recording, in volts.

    Raises
    ------
    InputError
        If a file is missing, damaged or of an unknown kind, or needs a setting to be read.

    Examples
    --------
    >>> from tmsnet.io import read_recording
    >>> from tmsnet.simulate import SimulationOptions, simulate_recording
    >>> _ = simulate_recording(SimulationOptions(n_trials=3)).save("s01.vhdr")
    >>> raw = read_recording("s01.vhdr")
    >>> raw.info["sfreq"], raw.get_channel_types(["C3", "FDI"])
    (1000.0, ['eeg', 'emg'])
    """
    options = options or InputOptions()
    paths = [_main_file(p) for p in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("No recording was given.")
    if len({p.resolve() for p in paths}) < len(paths):
        raise InputError(f"One run is listed twice among {listing(p.name for p in paths)}.")
    with mne.use_log_level("warning"):
        given = given_layout(electrodes, options)
        return join_runs([_read_run(p, given, options) for p in paths], [p.name for p in paths])


def recording_files(path: StrPath) -> list[Path]:
    """Every file that `read_recording` reads for this recording, with its BIDS sidecars.

    Parameters
    ----------
    path : path-like
        Any file of the recording, or an EGI `.mff` folder.

    Returns
    -------
    list of Path
        The recording's own files, and then the sidecars.

    Raises
    ------
    InputError
        If a part is missing, or this is not a recording.
    """
    path = _main_file(path)
    with _reading(path):
        return [*_FORMATS[_suffix(path)].files(path), *sidecar_files(path)]


def check_recording_size(path: Path, options: InputOptions) -> None:
    """Raise the `LimitError` that reading would. An ordinary recording is not opened for it."""
    files = recording_files(path)
    for file in files:
        if file.suffix.lower() in _TEXT_SUFFIXES:
            check_text_size(file)
    if sum(file.stat().st_size for file in files) > _HUGE_BYTES:
        path = _main_file(path)
        with mne.use_log_level("warning"), _reading(path):
            inst = _FORMATS[_suffix(path)].read(path.absolute(), options).inst
        if isinstance(inst, mne.io.BaseRaw):
            check_size(path.name, len(inst.ch_names), int(inst.n_times))


def find_recordings(folder: StrPath) -> list[Path]:
    """Find the recordings in a folder and below it.

    Parameters
    ----------
    folder
        Where to look. Hidden folders, tmsnet's results, and BIDS `derivatives`, `sourcedata` and
        `code` are skipped.

    Returns
    -------
    list of Path
        One path for each recording, sorted.

    Raises
    ------
    InputError
        If `folder` is not a folder.
    """
    if not Path(folder).is_dir():
        raise InputError(f"{folder} is not a folder.")
    found = []
    for parent, folders, names in walk_folders(folder):
        if "provenance.json" in names:
            folders.clear()
            continue
        folders[:] = [n for n in folders if n not in _NOT_RAW_DATA]
        found += [Path(parent, n) for n in folders if _suffix(Path(n)) == ".mff"]
        folders[:] = [n for n in folders if _suffix(Path(n)) != ".mff"]
        found += [Path(parent, n) for n in names if _is_recording(Path(parent, n))]
    return sorted(found)


def _read_run(path: Path, given: Layout | None, options: InputOptions) -> Recording:
    with _reading(path):
        source = _FORMATS[_suffix(path)].read(path.absolute(), options)
    apply_sidecars(source, path)
    if given is None and options.positions != "standard":
        given = sidecar_layout(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loading an EDF with mixed")  # only misc channels
        inst = prepare(source, given, options)
    if isinstance(inst, mne.BaseEpochs):
        add_sidecar_events(inst, path)  # only now is time zero the pulse
    return inst


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever a library makes of a damaged file into messages that name the file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except (TmsnetError, MemoryError, ImportError):
            raise
        except Exception as error:
            reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
            reason = f"{reason} is missing" if isinstance(error, KeyError) else reason
            signs = [str(error), *(str(warning.message) for warning in caught)]
            advice = (
                "It is truncated or damaged: copy or export it again."
                if isinstance(error, _BROKEN_ERRORS) or any(map(_BROKEN.search, signs))
                else "Export it again, in another format if it opens in its own program."
            )
            raise InputError(
                f"{path.name} cannot be read as {_FORMATS[_suffix(path)].name} data ({reason}). "
                + advice
            ) from error
    said = (str(w.message) for w in caught if issubclass(w.category, RuntimeWarning | UserWarning))
    for message in dict.fromkeys(said):
        if re.search("Invalid tag|FIF tag", message):
            warn(
                "file-damaged",
                f"{path.name} is probably truncated; what remains was read. ({message})",
            )
        elif not _UNIMPORTANT.search(message):
            warn("other", f"{path.name}: {message}")


def _suffix(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def _main_file(path: StrPath) -> Path:
    path = Path(path).expanduser()
    for folder in (path, path.parent):
        if (
            _suffix(folder) == ".mff"
            and folder.is_dir()
            and _suffix(path) in (".mff", ".bin", ".xml")
        ):
            return folder
    path, suffix = readable_file(path), _suffix(path)
    if suffix in _OPENED_BY:
        mains = (find_beside(path, path.stem + end) for end in _OPENED_BY[suffix])
        main = next(filter(None, mains), None)
        if main is not None:
            return existing_file(main)
        if suffix != ".dat" or not find_beside(path, f"{path.stem}.dap"):
            raise InputError(
                f"{path.name} is only part of a recording, and {path.stem}{_OPENED_BY[suffix][0]} "
                "is not beside it. Copy all the recording's files."
            )
    if suffix not in _FORMATS or (suffix == ".txt" and not is_brainsight(_start(path))):
        raise InputError(
            f"{path.name} is not a recording that tmsnet reads. The formats are BrainVision "
            "(.vhdr, .ahdr), EEGLAB (.set), EDF, BDF, FIF, ANT and Neuroscan (.cnt), Curry (.cdt, "
            ".dat), EGI (.mff, .raw), eXimia (.nxe), FieldTrip (.mat) and Brainsight's EMG export "
            "(.txt)."
        )
    if path.stat().st_size == 0:
        raise InputError(f"{path.name} is empty. Copy it again.")
    return note_opened(path)


def _start(path: Path, size: int = 4096) -> str:
    """The ASCII at the start of a file, whether it is in UTF-16 or not."""
    with path.open("rb") as stream:
        return stream.read(size).replace(b"\x00", b"").decode("ascii", "ignore").replace("\r", "\n")


def _is_recording(path: Path) -> bool:
    suffix = _suffix(path)
    if suffix not in _FORMATS:
        return False
    if suffix == ".dat":
        return find_beside(path, f"{path.stem}.dap") is not None
    if suffix == ".txt":
        return path.exists() and "\tEMG Data" in _start(path, 2**18)
    if suffix == ".raw":
        return path.exists() and egi.is_simple_binary(path)
    if suffix == ".mat":
        return path.exists() and fieldtrip.may_hold_recording(path)
    return not suffix.startswith(".fif") or fif.may_hold_recording(path)
