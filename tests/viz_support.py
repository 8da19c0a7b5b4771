"""Made-up results whose content is known, and checks on drawn figures."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.text import Text

from tmsnet._result import Result
from tmsnet.connectivity import PropagationOptions, analyse_propagation
from tmsnet.head import coregister, template_head
from tmsnet.io import standard_montage
from tmsnet.source import make_rois
from tmsnet.stats import contrast_propagation

LEFT_HAND = (-37, -21, 58)
RIGHT_HAND = (37, -21, 58)
CHANNELS = (
    "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 O1 Oz O2"
)
PEAKS = {"P30": 30.0, "P60": 60.0, "N100": 100.0}


def blob(mni, width_mm=14):
    """A map that peaks at MNI coordinates, in one hemisphere."""
    places = template_head().mni
    same_side = (np.arange(len(places)) >= len(places) // 2) == (mni[0] > 0)
    return same_side * np.exp(-0.5 * (np.linalg.norm(places - mni, axis=1) / width_mm) ** 2)


def make_evoked(gain=1.0):
    """A response that is positive around C3."""
    info = mne.create_info(CHANNELS.split(), 250, "eeg").set_montage(standard_montage())
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    field = np.exp(
        -((np.linalg.norm(places - places[info.ch_names.index("C3")], axis=1) / 0.05) ** 2)
    )
    times = np.arange(-25, 76) / 250
    wave = sum(np.exp(-(((times - ms / 1e3) / 0.01) ** 2)) for ms in PEAKS.values())
    return mne.EvokedArray(5e-6 * gain * np.outer(field - field.mean(), wave), info, tmin=times[0])


def make_stc(mni, gain=1.0):
    evoked = make_evoked(gain).crop(-0.02, 0.14)
    data = 1e-6 * np.outer(blob(mni), evoked.data.std(axis=0) + 1e-8)
    return mne.SourceEstimate(data, [np.arange(10242)] * 2, evoked.times[0], 1 / 250)


def make_dataset(names, conditions, links, seed=0):
    """Weak links everywhere, and strong, significant ones from 40 to 120 ms."""
    times, freqs, count = np.arange(16, 301, 8) / 1e3, np.arange(1.0, 81, 4), len(names)
    adtf = 0.02 * np.random.default_rng(seed).random((len(conditions), 1, len(times), count, count))
    significant = np.zeros(adtf[:, 0].shape, dtype=bool)
    during = (times >= 0.04) & (times <= 0.12)
    for rank, (source, target) in enumerate(links):
        for index in range(len(conditions)):
            adtf[index, 0, during, source, target] = 0.5 / (1 + rank) / (1 + index // 2)
            significant[index, during, source, target] = True
    adtf[..., range(count), range(count)] = 0.9
    pair = ("source", "target")
    spectrum = adtf[:, 0, :, None] * np.exp(-freqs / 30)[:, None, None]
    evoked = make_evoked()
    series = np.resize(evoked.data, (count, len(evoked.times)))
    return xr.Dataset(
        {
            "adtf": (("condition", "band", "time", *pair), adtf),
            "significant": (("condition", "time", *pair), significant),
            "spectrum": (("condition", "time", "freq", *pair), spectrum),
            "roi_series": (
                ("condition", "roi", "epoch_time"),
                [series / (1 + i / 4) for i in range(len(conditions))],
            ),
            "crosstalk": (pair, np.eye(count) + adtf[0, 0, 0] * (1 - np.eye(count))),
        },
        {"condition": list(conditions), "band": ["broadband"], "time": times, "freq": freqs}
        | {"source": names, "target": names, "roi": names, "epoch_time": evoked.times},
        {"measure": "dtf", "test": "time-reversal"},
    )


def make_result(
    *, source=LEFT_HAND, rois="motor", conditions=("mep", "no-mep"), links=((0, 1), (1, 0), (0, 4))
):
    """`rois` is what `make_rois` takes. The first link differs between two conditions."""
    head, labels = template_head(), ["all", *conditions]
    regions = make_rois(rois, head)
    names = [roi.name for roi in regions]
    evokeds = {name: make_evoked(1 - index / 8) for index, name in enumerate(labels)}
    contrast = None
    if len(conditions) > 1:
        rows = [("tep", "C3", None), ("gmfp", None, None)]
        rows += [("adtf", names[i], names[j]) for i, j in links[:1]]
        contrast = pd.DataFrame(rows, columns=["measure", "source", "target"]).assign(
            start_ms=48.0, stop_ms=72.0, difference=0.2, p_corrected=0.01
        )
        contrast = contrast.assign(first=conditions[0], second=conditions[1])
    peaks = pd.DataFrame({"condition": "all", "peak": list(PEAKS), "latency_ms": PEAKS.values()})
    return Result(
        path=Path("nowhere"),
        name="made up",
        simulated=True,
        details={
            "sources": {"method": "sLORETA", "unit": "A·m"},
            "contrast": {"pairs": [list(conditions[:2])]},
        },
        evokeds=evokeds,
        head=head,
        coregistration=coregister(evokeds["all"].info, head),
        stcs={name: make_stc(source, 1 - index / 8) for index, name in enumerate(labels)},
        sources=peaks,
        rois=regions,
        connectivity=make_dataset(names, labels, links),
        edges=pd.DataFrame(
            [(names[i], names[j]) for i, j in links], columns=["source", "target"]
        ).assign(condition="all", start_ms=40.0, stop_ms=120.0, possible_copy_of=""),
        contrast=contrast,
    )


def with_propagation(result, peaks_ms=((0, 25), (4, 45), (3, 70))):
    """Adds waves that peak in these ROIs at these times.

    The second's size follows the first's over trials, and is doubled in the first condition.
    """
    rng, names = np.random.default_rng(0), [roi.name for roi in result.rois]
    conditions = list(result.evokeds)[1:] or [""]
    labels = np.tile(conditions, max(80 // len(conditions), 12))
    times, sizes = np.arange(-100, 50) / 250, rng.uniform(0.3, 1.7, len(labels))
    data = rng.standard_normal((len(labels), len(names), len(times)))
    gains = [sizes, sizes * np.where(labels == conditions[0], 1, 0.5)]
    for index, (roi, ms) in enumerate(peaks_ms):
        gain = gains[index][:, None] if index < 2 else 1
        data[:, roi] += 12 * gain * np.exp(-(((times - ms / 1e3) / 0.008) ** 2))
    series = xr.DataArray(data, {"roi": names, "time": times}, ("trial", "roi", "time"))
    options = PropagationOptions(window_ms=(8, 180), n_surrogates=200, bands_hz={})
    found = analyse_propagation(series, options, conditions=labels)
    contrast = result.contrast
    if contrast is not None and peaks_ms:
        rows = contrast_propagation(found, labels, conditions[:2], n_permutations=200)
        rows = rows.assign(first=conditions[0], second=conditions[1])
        contrast = pd.concat([rows, contrast], ignore_index=True)
    return replace(result, propagation=found, contrast=contrast)


def drawn_texts(figure):
    """Each piece of text that drawing the figure puts on the page, with its box in pixels."""
    found, draw = [], Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found.append((text.get_text(), Text.get_window_extent(text, renderer)))

    figure.fix_layout()
    Text.draw = record
    try:
        figure.canvas.draw()
    finally:
        Text.draw = draw
    return found


def layout_faults(figure):
    """Texts that leave the page or overlap each other."""
    texts = drawn_texts(figure)
    slack = 0.13 * figure.font_pt * figure.dpi / 72  # a box is taller than its letters
    page = figure.bbox.padded(slack)
    faults = [
        f"{text!r} is cut off"
        for text, box in texts
        if not (page.contains(*box.p0) and page.contains(*box.p1))
    ]
    inked = [(text, box.padded(-slack)) for text, box in texts]
    pairs = combinations(inked, 2)
    return faults + [f"{a!r} overlaps {b!r}" for (a, one), (b, two) in pairs if one.overlaps(two)]


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)


def coloured_centre(picture):
    """Where the pixels that are not grey lie, as shares of the width and height from top left."""
    rows, columns = np.nonzero(np.ptp(np.asarray(picture, dtype=int)[..., :3], axis=-1) > 50)
    if len(rows) < 5:
        return None
    return columns.mean() / picture.shape[1], rows.mean() / picture.shape[0]
