"""A small recording with a known content, and writers for the formats that have no library."""

import struct

import h5py
import mne
import numpy as np

from tmsnet.io import standard_montage

NAMES = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "FC5",
    "FC1",
    "FC2",
    "FC6",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "CP5",
    "CP1",
    "CP2",
    "CP6",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "Oz",
    "O2",
    "TP9",
    "TP10",
]
SFREQ = 1000.0
PULSES = np.array([500, 1500, 2500])


def microvolts(n_channels=None, n_times=3000, seed=0):
    """Noise with a 2 mV spike at each pulse, in steps of 0.5 µV that every format can hold."""
    rng = np.random.default_rng(seed)
    data = np.round(20 * rng.standard_normal((n_channels or len(NAMES), n_times))) / 2
    data[:, PULSES[n_times > PULSES]] += 2000
    return data


def make_raw(names=NAMES, types="eeg", scale=1e-6, seed=0, first_samp=0):
    info = mne.create_info(list(names), SFREQ, types)
    raw = mne.io.RawArray(scale * microvolts(len(names), seed=seed), info, first_samp)
    return raw.set_annotations(mne.Annotations(PULSES / SFREQ, 0.0, "TMS"))


def trials():
    """(trial, channel, time) in µV, from -200 to 299 ms."""
    data = microvolts()
    return np.array([data[:, pulse - 200 : pulse + 300] for pulse in PULSES])


def marker_samples(raw, label=None):
    chosen = [a["onset"] for a in raw.annotations if label in (None, a["description"])]
    return np.round(np.array(chosen) * raw.info["sfreq"]).astype(int).tolist()


def positions(inst):
    return {ch["ch_name"]: ch["loc"][:3] for ch in inst.info["chs"]}


def standard(names=NAMES):
    """Head coordinates by MNE's own transform."""
    info = mne.create_info(list(names), SFREQ, "eeg").set_montage(standard_montage())
    return {ch["ch_name"]: ch["loc"][:3] for ch in info["chs"]}


def digitised(names=NAMES, seed=0):
    """Another head (Colin27, wider, with 2 mm of error) in head coordinates, with fiducials."""
    info = mne.create_info(list(names), SFREQ, "eeg").set_montage("colin27_1005")
    stored = info.get_montage().get_positions()
    rng = np.random.default_rng(seed)
    shape = np.array([1.03, 0.96, 0.98])
    points = {n: shape * p + rng.normal(0, 0.002, 3) for n, p in stored["ch_pos"].items()}
    labels = {"NAS": "nasion", "LPA": "lpa", "RPA": "rpa"}
    return points, {label: shape * stored[key] for label, key in labels.items()}


def largest_error(found, truth):
    return max(np.linalg.norm(found[name] - point) for name, point in truth.items())


def write_brainvision(folder, data=None, names=NAMES, stem="rec", **arguments):
    import pybv

    pybv.write_brainvision(
        data=1e-6 * (microvolts(len(names)) if data is None else data),
        sfreq=SFREQ,
        ch_names=list(names),
        fname_base=stem,
        folder_out=folder,
        **{"events": np.column_stack([PULSES, [7, 7, 7]]), "resolution": 0.5} | arguments,
    )
    return folder / f"{stem}.vhdr"


def write_segments(folder, data, markers):
    """Analyzer's export of (trial, channel, time), with time zero at sample 200.

    `markers` are (type, description, sample, size).
    """
    length = data.shape[2]
    path = write_brainvision(folder, np.concatenate(data, axis=1), events=None)
    keys = f"SegmentationType=MARKERBASED\nSegmentDataPoints={length}\n"
    path.write_text(path.read_text().replace("NumberOfChannels", keys + "NumberOfChannels"))
    rows = [*markers, *(("Time 0", "", length * i + 200, 1) for i in range(len(data)))]
    rows += [("New Segment", "", length * i, 1) for i in range(len(data))]
    with path.with_suffix(".vmrk").open("a") as stream:
        stream.writelines(
            f"Mk{n}={a},{b},{at + 1},{size},0\n" for n, (a, b, at, size) in enumerate(rows)
        )
    return path


def write_brainvision_text(folder, orientation, decimal="."):
    """Analyzer's text export, with the channels' names on the first line or in the first column."""
    path = write_brainvision(folder, resolution=1.0)
    by_channel = orientation == "VECTORIZED"
    rows = [[f"{value:.1f}".replace(".", decimal) for value in row] for row in microvolts()]
    rows = [[name, *row] for name, row in zip(NAMES, rows, strict=True)]
    lines = rows if by_channel else zip(*rows, strict=True)
    path.with_suffix(".eeg").write_text("".join(" ".join(line) + "\n" for line in lines))
    layout = f"DecimalSymbol={decimal}\nSkipLines={1 - by_channel}\nSkipColumns={0 + by_channel}"
    text = path.read_text().replace("=BINARY", "=ASCII").replace("[Binary Infos]", "[ASCII Infos]")
    text = text.replace("=MULTIPLEXED\n", f"={orientation}\nDataPoints=3000\n")
    path.write_text(text.replace("BinaryFormat=IEEE_FLOAT_32", layout))
    return path


def write_vamp(folder):
    """BrainVision under other names, with one more channel in the data than in the header."""
    path = write_brainvision(folder)
    data = np.vstack([2 * microvolts(), np.full(3000, 1e9)])
    path.with_suffix(".eeg").write_bytes(data.T.astype("<f4").tobytes())
    path.with_suffix(".vmrk").rename(path.with_suffix(".amrk"))
    path.write_text(path.read_text().replace(".vmrk", ".amrk"))
    return path.rename(path.with_suffix(".ahdr"))


def write_status(path, status):
    """A BDF file with BioSemi's trigger channel."""
    import edfio

    limits = (-(2**23), 2**23 - 1)
    line = edfio.BdfSignal(status.astype(float), SFREQ, label="Status", physical_range=limits)
    return write_edf(path, extra=[line])


def write_edf(path, data=None, names=NAMES, unit="uV", extra=(), label="TMS"):
    import edfio

    kind, signal = (
        (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    )
    data = microvolts(len(names)) if data is None else data
    signals = [
        signal(row, SFREQ, label=name, physical_dimension=unit)
        for name, row in zip(names, data, strict=True)
    ]
    markers = [edfio.EdfAnnotation(pulse / SFREQ, None, label) for pulse in PULSES]
    kind([*signals, *extra], annotations=markers).write(path)
    return path


def write_ant(path):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "CPz", "uV")
    handle = pyeep.write_cnt(str(path), int(SFREQ), channels, 0)
    pyeep.add_samples(handle, microvolts().T.ravel().tolist(), len(NAMES))
    pyeep.close(handle)
    rows = [f"{pulse / SFREQ:.6f} 0 7\n" for pulse in PULSES]
    path.with_suffix(".trg").write_text(f"{1 / SFREQ} {2 * len(NAMES)}\n" + "".join(rows))
    return path


def write_neuroscan(
    path,
    bits=16,
    count_samples=True,
    *,
    table=1,
    extra=(),
    padding=0,
    run=1,
    names=NAMES,
    data=None,
):
    """A 900-byte header, 75 bytes a channel, the samples, then the table of events.

    `extra` events are (code, flags, sample). Channels take turns with `run` samples each.
    """
    data = (2 * (microvolts() if data is None else data)).astype(f"<i{bits // 8}")
    start = 900 + 75 * len(NAMES)
    header = bytearray(start)
    header[:11] = b"Version 3.0"
    struct.pack_into("<H", header, 370, len(NAMES))
    struct.pack_into("<H", header, 376, int(SFREQ))
    struct.pack_into("<i", header, 864, data.shape[1] if count_samples else 0)
    struct.pack_into("<i", header, 886, start + data.nbytes + padding)
    struct.pack_into("<i", header, 894, run * data.itemsize if run > 1 else 1)
    for index, (name, point) in enumerate(zip(names, standard().values(), strict=True)):
        at = 900 + 75 * index
        header[at : at + len(name)] = name.encode()
        header[at + 14] = name == "P4"  # marked as bad
        struct.pack_into("<2f", header, at + 19, *(1e3 * point[:2]))
        struct.pack_into("<f", header, at + 59, 102.4)  # sensitivity / 204.8 is µV a step
        struct.pack_into("<f", header, at + 71, 1.0)
    frame = len(NAMES) * data.itemsize
    events = b""
    for code, flags, sample in [*((7, 0, pulse + 1) for pulse in PULSES), *extra]:
        place = sample if table == 3 else start + sample * frame
        events += struct.pack("<HBBl", code, 0, flags, place).ljust(8 if table == 1 else 19, b"\0")
    samples = data.reshape(len(NAMES), -1, run).swapaxes(0, 1).tobytes() + b"\x55" * padding
    path.write_bytes(header + samples + struct.pack("<Bll", table, len(events), 0) + events)
    return path


def write_egi(path, n_channels=129, version=4):
    """Simple binary: a big-endian header, the events' codes, then samples with event lines."""
    lines = np.zeros((2, 3000))
    lines[0, PULSES] = lines[0, PULSES + 1] = lines[1, [0, 2000]] = 1
    bits, span, step = (12, 2048, 0.5) if version == 2 else (0, 0, 1)
    header = struct.pack(
        ">i6hi5hih", version, 2020, 1, 1, 0, 0, 0, 0, 1000, n_channels, 1, bits, span, 3000, 2
    )
    data = np.vstack([microvolts(n_channels) / step, lines]).T
    path.write_bytes(header + b"DIN1epoc" + data.astype(">i2" if bits else ">f4").tobytes())
    return path


def write_mff(path):
    """With mffpy: two seconds, a pause of half a second, and one more second."""
    from datetime import UTC, datetime, timedelta

    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    start, data = datetime(2020, 1, 1, tzinfo=UTC), microvolts(33).astype(np.float32)
    signal = BinWriter(sampling_rate=int(SFREQ))
    signal.add_block(data[:, :2000])
    signal.add_block(data[:, 2000:], offset_us=500_000)
    events = [
        {"beginTime": start + timedelta(seconds=time), "duration": 1000, "code": "DIN1"}
        for time in (0.5, 1.5, 3.0)
    ]
    writer = Writer(str(path))
    writer.addxml("fileInfo", recordTime=start)
    writer.addxml("eventTrack", "Events_DIN.xml", name="DIN", trackType="EVNT", events=events)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(signal)
    writer.write()
    return path


def write_curry(path, points=None, epoched=False):
    """Version 8 (.cdt) or 7 (.dat). Positions are in mm, with x left and y back."""

    def block(key, lines):
        body = "".join(f"{line}\n" for line in lines)
        return (
            f"\n{key} START\n{key} END\n\n{key} START_LIST\t# Do not edit!\n{body}{key} END_LIST\n"
        )

    data = np.concatenate(trials(), axis=1) if epoched else microvolts()
    settings = {
        "FileVersion": 804,
        "NumSamples": 500 if epoched else data.shape[1],
        "NumChannels": len(NAMES),
        "NumTrials": 3 if epoched else 1,
        "SampleFreqHz": SFREQ,
        "TriggerOffsetUsec": -200_000 if epoched else 0,
        "DataFormat": 6,
        "DataSampOrder": "SAMP",
        "DataByteOrder": "INTEL",
        "SampleTimeUsec": 1e6 / SFREQ,
        "AmplifierInfo": "",
        **{f"Start{x}": 1 for x in ["Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec"]},
    }
    header = "".join(f"   {key} = {value}\n" for key, value in settings.items())
    header += (
        f"DEVICE_PARAMETERS START\n   DataUnit = uV\n   NumChanThisGroup = {len(NAMES)}\n"
        "DEVICE_PARAMETERS END\n"
    )
    header += block("IMPEDANCE_VALUES", ["\t".join(["1"] * len(NAMES))])
    header += block("EPOCH_LABELS", ["a", "b", "a"] if epoched else [])
    header += block("EPOCH_INFORMATION", ["1 1 1 1 0 0 0"] * 3 if epoched else [])
    rows = ["\t".join(map(str, 1e3 * p * [-1, -1, 1])) for p in (points or standard()).values()]
    sensors = block("LABELS", NAMES) + block("SENSORS", rows)
    events = block("NUMBER_LIST", [f"{p}\t0\t7\t-1\t{p}\t{p}\t0\t0\t0\t0\t0" for p in PULSES])
    events += block("REMARK_LIST", [""] * 3)
    path.write_bytes(data.T.astype("<f4").tobytes())
    if path.suffix == ".cdt":
        texts = {".cdt.dpa": header + sensors, ".cdt.cef": events}
    else:
        texts = {".dap": header, ".rs3": sensors, ".cef": events}
    for suffix, text in texts.items():
        path.with_suffix(suffix).write_text(text)
    return path


def cell(values):
    array = np.empty((1, len(values)), dtype=object)
    for index, value in enumerate(values):
        array[0, index] = value
    return array


def struct_array(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cell(list(values))
    return array


def save_mat(path, variables, version="5"):
    if version == "5":
        from scipy.io import savemat

        savemat(path, variables, appendmat=False)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        references = file.create_group("#refs#")
        for name, value in variables.items():
            _store(file, name, value, references)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _store(group, name, value, references):
    """MATLAB's HDF5 layout: transposed arrays, UTF-16 text, and references for cells."""

    def refer(parent, key, values):
        stored = [_store(references, f"r{id(x)}-{len(references)}", x, references) for x in values]
        return parent.create_dataset(key, data=[[x.ref] for x in stored], dtype=h5py.ref_dtype)

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _store(node, key, item, references)
    elif isinstance(value, str):
        codes = np.array([[ord(letter)] for letter in value], dtype=np.uint16)
        node, kind = group.create_dataset(name, data=codes), "char"
    elif getattr(value, "dtype", np.dtype(float)).names:
        node, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            refer(node, key, value[key].ravel())
    elif getattr(value, "dtype", None) == np.dtype(object):
        node, kind = refer(group, name, value.ravel()), "cell"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def eeglab_struct(data, points=None, xmin=0.0, events=None, **more):
    """`data` is (channel, time[, trial]) in µV. Points are RAS, and stored with x to the nose."""
    channels = {"labels": NAMES}
    if points:
        x, y, z = np.array(list(points.values())).T
        channels |= {"X": y, "Y": -x, "Z": z}
    return {
        "nbchan": len(NAMES),
        "pnts": data.shape[1],
        "trials": data.shape[2] if data.ndim == 3 else 1,
        "srate": SFREQ,
        "xmin": xmin,
        "data": data,
        "chanlocs": struct_array(**channels),
        "event": struct_array(**(events or {"type": ["TMS"] * 3, "latency": PULSES + 1.0})),
    } | more


def fieldtrip_struct(data, start=0.0, **more):
    """`data` is a list of (channel, time) in µV."""
    return {
        "label": cell(NAMES).T,
        "trial": cell(list(data)),
        "time": cell([start + np.arange(trial.shape[1]) / SFREQ for trial in data]),
        "fsample": SFREQ,
    } | more
