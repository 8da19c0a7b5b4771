"""The corrections that every recording gets, whatever its format."""

from datetime import timedelta
from typing import TypeAlias

import mne
import numpy as np

from tmsnet._core.files import StrPath
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import NonFiniteError, SettingsError
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.electrodes import read_layout
from tmsnet.io._positions.layout import Layout, layout_from_info, layout_from_montage
from tmsnet.io._positions.placement import builtin_layout, place_electrodes
from tmsnet.io._recordings.channels import normalise_channels
from tmsnet.io._recordings.lazy_raw import FromRaw, LazyRaw
from tmsnet.io._recordings.markers import relative_annotations
from tmsnet.io._recordings.reference import (
    absent_reference,
    mark_reference,
    note_added_reference,
    reference_channel,
)
from tmsnet.io._recordings.source import Recording, Source, check_size, current_density_error
from tmsnet.io._recordings.time_zero import set_time_zero
from tmsnet.io._recordings.triggers import annotate_triggers
from tmsnet.io._recordings.units import correct_units
from tmsnet.io._tables.text import listing

Electrodes: TypeAlias = StrPath | mne.channels.DigMontage | None


def prepare_recording(
    inst: Recording, options: InputOptions | None = None, *, electrodes: Electrodes = None
) -> Recording:
    """Give an MNE Raw, Epochs or Evoked the corrections of `read_recording`.

    Parameters
    ----------
    inst
        The recording. It is not changed.
    options
        What the recording leaves unsaid, or says wrongly.
    electrodes
        A file or montage of electrode positions, which overrule those of the recording.

    Returns
    -------
    mne.io.Raw, mne.Epochs or mne.Evoked
        A corrected copy, in volts.

    Raises
    ------
    SettingsError
        If `inst` is none of these, or both `electrodes` and `options.montage` are given.
    InputError
        If the recording holds no data, or needs a setting to be understood.
    """
    if not isinstance(inst, Recording):
        raise SettingsError(f"Expected an MNE Raw, Epochs or Evoked, not {type(inst).__name__}.")
    options = options or InputOptions()
    with mne.use_log_level("warning"):
        source = source_from_mne("the recording", inst.copy())
        return prepare(source, given_layout(electrodes, options), options)


def source_from_mne(name: str, inst: Recording) -> Source:
    """Wrap an object whose own Info holds its positions and reference."""
    if isinstance(inst, mne.BaseEpochs):
        check_size(name, len(inst.ch_names), len(inst.times), len(inst.events))
        inst.load_data()
    return Source(
        name, inst, layout=layout_from_info(name, inst.info), reference=reference_channel(inst.info)
    )


def given_layout(electrodes: Electrodes, options: InputOptions) -> Layout | None:
    """The positions that the user supplies."""
    if electrodes is None:
        return None if options.montage == "auto" else builtin_layout(options.montage)
    if options.montage != "auto":
        raise SettingsError("Give either an electrode file or input.montage, not both.")
    if isinstance(electrodes, mne.channels.DigMontage):
        return layout_from_montage("the montage", electrodes)
    return read_layout(electrodes)


def prepare(source: Source, given: Layout | None, options: InputOptions) -> Recording:
    inst = source.inst
    n_times = inst.n_times if isinstance(inst, mne.io.BaseRaw) else len(inst.times)
    check_size(source.name, len(inst.ch_names), int(n_times))
    _refuse_current_density(source)
    _drop_idle_projectors(source)
    normalise_channels(source, given, options)
    added = absent_reference(source, options)
    if added:
        _add_zeros(source, added)
    place_electrodes(source, given, options)
    _mark_empty_channels(source)
    correct_units(source, options)
    annotate_triggers(source)
    _apply_gains(source)
    mark_reference(source)
    set_time_zero(source, options)
    if added:
        note_added_reference(source.inst.info, added)
    return source.inst


def _refuse_current_density(source: Source) -> None:
    if source.names("csd"):
        raise current_density_error(source.name)


def _drop_idle_projectors(source: Source) -> None:
    """MNE would apply them unasked while epoching, and spread the pulse over the channels."""
    projectors = source.inst.info["projs"]
    idle = [index for index, projector in enumerate(projectors) if not projector["active"]]
    others = [projectors[i]["desc"] for i in idle if "average" not in projectors[i]["desc"].lower()]
    if idle:
        source.inst.del_proj(idle)
    if others:
        warn(
            "not-used",
            f"{source.name} stores projectors that were never applied ({listing(others)}). They "
            "were ignored.",
        )


def _mark_empty_channels(source: Source) -> None:
    names = source.names("eeg", "emg")
    if not names:
        return
    finite = np.isfinite(source.probe(names)).any(axis=(0, 2))
    if not finite.any():
        raise NonFiniteError(f"{source.name} holds NaN in place of data. Export it again.")
    bads = source.inst.info["bads"]
    empty = [name for name, ok in zip(names, finite, strict=True) if not ok and name not in bads]
    if empty:
        source.inst.info["bads"] = bads + empty
        warn("channels", f"{source.name}: {listing(empty)} held only NaN, and were marked as bad.")


def _add_zeros(source: Source, name: str) -> None:
    inst = source.inst
    info = mne.create_info([name], inst.info["sfreq"], "eeg")
    if isinstance(inst, mne.Evoked):
        zeros = mne.EvokedArray(np.zeros((1, len(inst.times))), info, inst.times[0])
        inst.add_channels([zeros], force_update_info=True)
    elif isinstance(inst, mne.BaseEpochs):
        zeros = mne.EpochsArray(np.zeros((len(inst), 1, len(inst.times))), info, tmin=inst.tmin)
        inst.add_channels([zeros], force_update_info=True)
    else:  # MNE adds channels only to loaded data, so one sample stands in for them
        stub = mne.io.RawArray(np.zeros((len(inst.ch_names), 1)), inst.info)
        stub.add_channels([mne.io.RawArray(np.zeros((1, 1)), info)], force_update_info=True)
        source.inst = _view(inst, stub.info, 1.0)
    source.chosen_types.add(name)


def _apply_gains(source: Source) -> None:
    inst = source.inst
    gains = np.array([source.gains.get(name, 1.0) for name in inst.ch_names])
    if isinstance(inst, mne.Evoked):
        inst.data = inst.data * gains[:, np.newaxis]
    elif isinstance(inst, mne.BaseEpochs):
        inst.get_data(copy=False)[:] *= gains[:, np.newaxis]
    elif source.gains or inst.first_samp:
        source.inst = _view(inst, inst.info, gains)
    source.gains = {}


def _view(raw: mne.io.BaseRaw, info: mne.Info, gains: np.ndarray | float) -> mne.io.BaseRaw:
    """The same recording with these channels and gains, counted from sample 0."""
    view = LazyRaw(info, [FromRaw(raw, info.ch_names)], gains)
    if raw.info["meas_date"] is not None:
        view.set_meas_date(raw.info["meas_date"] + timedelta(seconds=raw.first_time))
    view.set_annotations(relative_annotations(raw), emit_warning=False)
    if not raw.preload:
        return view
    # Only an array-backed Raw can be saved, cropped and joined with no file behind it.
    return mne.io.RawArray(view.get_data(), view.info).set_annotations(view.annotations)
