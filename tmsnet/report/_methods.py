"""The methods paragraph, written from what each step recorded and the settings in force."""

from collections.abc import Iterator

from tmsnet._core.details import TestedFamily
from tmsnet._result import Result
from tmsnet._version import __version__
from tmsnet.clean import StepRecord
from tmsnet.connectivity._internal import MEASURES
from tmsnet.report._cleaning import applied_steps
from tmsnet.report._designs import design_methods
from tmsnet.report._field import field_method
from tmsnet.report._oscillations import oscillation_contrast_method, time_frequency_method
from tmsnet.report._outcomes import recording_methods
from tmsnet.report._propagation import induced_method, propagation_methods
from tmsnet.report._references import Citations
from tmsnet.report._rois import roi_origin
from tmsnet.report._sources import radius_method, weights_method
from tmsnet.report._words import counted, listed, percent, signed, span

_HEADS = {
    "template": "the fsaverage template",
    "scaled": "the fsaverage template, scaled to the electrodes",
    "mri": "surfaces fitted to the participant's T1 image, with the fsaverage cortex warped to it",
    "freesurfer": "the participant's FreeSurfer surfaces, resampled to the fsaverage mesh",
}
_REGULARISATIONS = {
    "snr": "for an assumed signal-to-noise ratio of {snr:.3g}",
    "l-curve": "at the corner of the L-curve (λ = {lambda2:.3g})",
    "chi-square": "so that the residual matched the noise (λ = {lambda2:.3g})",
}
_NOISE = {
    "full": "the noise covariance of the baseline",
    "trials": "the covariance of the trials about their average",
    "diagonal": "each channel's noise variance in the baseline",
    "white": "equal, independent noise in all channels",
}
_ESTIMATORS = {
    "kalman": "with a Kalman filter",
    "rls": "by recursive least squares with a memory of {memory_ms:g} ms",
    "window": "by least squares in a sliding window of {width_ms:g} ms",
    "glkf": "with a general linear Kalman filter",
    "stok": "with a self-tuning optimised Kalman filter",
}
_ORDERS = {"schwarz": ", by the Schwarz criterion", "akaike": ", by the Akaike criterion"}
_EVOKED = {
    "project": ", after removing the evoked response and its changes of size and latency",
    "subtract": ", after subtracting the average",
    "keep": ", with the evoked response left in",
}
_RELABELLINGS = {
    False: "permutations of the trial labels",
    True: "swaps of the labels within pairs of trials that were matched in time, as one condition "
    "was noisier",
}
_CORRECTIONS = {"cluster": "clusters", "max": "the maximum statistic"}
_SURROGATES = {
    "time-reversal": "surrogates in which random trials were reversed in time",
    "shuffle": "surrogates with trials shuffled separately in each ROI",
    "phase": "phase-randomised surrogates",
}


def methods_text(result: Result) -> tuple[list[str], list[str]]:
    """Paragraphs for the steps that ran, and the references that they cite."""
    cite = Citations()
    groups = [
        (_software, _cleaning, _trials, _tep, recording_methods),
        (_head, _sources),
        (propagation_methods,),
        (induced_method, _connectivity, _contrast, oscillation_contrast_method),
    ]
    paragraphs = [" ".join(s for part in group for s in part(result, cite)) for group in groups]
    paragraphs.append(" ".join(design_methods(result)))
    return [text for text in paragraphs if text], cite.references


def _software(result: Result, cite: Citations) -> Iterator[str]:
    versions = result.provenance.get("packages", {})
    subject = "Simulated data" if result.simulated else "Data"
    mne = f"MNE-Python {versions.get('mne', '')}".strip()
    tmsnet = f"tmsnet {versions.get('tmsnet', __version__)}"
    yield f"{subject} were analysed with {tmsnet} and {mne}{cite('mne')}."
    if result.settings.get("preset") == "published":
        yield f"Settings were based on a published analysis{cite('published')}."


def _cleaning(result: Result, cite: Citations) -> Iterator[str]:
    if not result.evokeds:
        return
    yield from _input(result)
    for step in applied_steps(result):
        yield f"{step.summary.removesuffix('.')}{cite(_topic(step))}."
    if not any(step.applied and step.name in ("filter", "joining") for step in result.cleaning):
        evoked = result.evoked
        yield (
            f"The data were analysed at {evoked.info['sfreq']:g} Hz, from "
            f"{signed(1e3 * evoked.times[0])} to {signed(1e3 * evoked.times[-1])} ms."
        )


def _input(result: Result) -> Iterator[str]:
    details, names = result.details.get("clean", {}), result.evoked.ch_names
    added, rate = details.get("added_reference"), details.get("input_sfreq")
    channels = counted(len(names) - (added in names), "EEG channel")
    reference = result.settings.get("input", {}).get("reference", "auto")
    if "added_reference" not in details and reference != "auto":
        channels += f" (counting the reference, {reference})"
    sampled = f" sampled at {rate:g} Hz" if rate else ""
    if result.trials is not None and any(step.name == "joining" for step in result.cleaning):
        n_files = sum(step.name == "pulses" for step in result.cleaning)
        yield f"The input was {n_files} recordings that shared {channels},{sampled} or more."
    else:
        kind = "an average" if result.epochs is None else "a recording"
        yield f"The input was {kind} of {channels}{sampled}."
    if added:
        yield f"The reference electrode, {added}, was added as a channel of zeros."


def _topic(step: StepRecord) -> str:
    by_method = {
        ("line-noise", "reference"): "coil-reference",
        ("interpolation", "spline"): "spline",
    }
    return by_method.get((step.name, step.details.get("method", "")), step.name)


def _trials(result: Result, cite: Citations) -> Iterator[str]:
    details = result.details.get("conditions", {})
    counts = details.get("n_trials")
    if not counts:
        return
    method, how = result.settings["tep"]["averaging"]["method"], ""
    effective, trials = result.evoked.nave, counted(counts["all"], "trial")
    if method == "drop" and effective < counts["all"]:
        trials = counted(effective, "trial")
        how = (
            f", leaving out {counts['all'] - effective} that were flagged for artifacts; analyses "
            "of single trials kept those"
        )
    elif method == "weighted":
        how = (
            f", with a weight of their own for any that were flagged for artifacts"
            f"{cite('published')}, which left an effective number of {effective}"
        )
    yield f"The TMS-evoked potential (TEP) was averaged over {trials}{how}."
    emg = result.settings["emg"]
    if details.get("mep_source") == "emg":
        yield (
            f"Motor evoked potentials (MEPs) were measured peak to peak in "
            f"{details['emg_channel']}, {span(emg['window_ms'])} after the pulse."
        )
    if details["by"] == "mep":
        tense = ""
        if emg["exclude_preactivated"] and _any_preactivated(result):
            tense = ", leaving out those with EMG activity before the pulse"
        yield (
            f"Trials were split at an MEP amplitude of {emg['threshold_uv']:g} µV into "
            f"{counts['mep']} with an MEP and {counts['no-mep']} without{tense}."
        )
    elif parts := [f"{name} ({count})" for name, count in counts.items() if name != "all"]:
        yield f"Trials were sorted into the conditions {listed(parts)}."


def _any_preactivated(result: Result) -> bool:
    trials = result.trials
    return trials is not None and "preactivated" in trials and trials["preactivated"].eq(1).any()


def _measured(result: Result) -> set[str]:
    return set() if result.measures is None else set(result.measures["measure"])


def _tep(result: Result, cite: Citations) -> Iterator[str]:
    if result.peaks is None:
        return
    settings, measured = result.settings["tep"], _measured(result)
    yield (
        "Peaks of the global mean field power (GMFP) were accepted if they exceeded the baseline "
        f"by {settings['peaks']['threshold_sd']:g} standard deviations."
    )
    yield from time_frequency_method(result)
    if "late_response_uv" in measured:
        late = settings["late"]
        yield (
            f"The late response was the RMS in {span(late['window_ms'])} minus that in "
            f"{span(late['baseline_ms'])}{cite('late-response')}."
        )
    if "pcist" in measured:
        yield f"The TEP's complexity was measured as PCIst{cite('pcist')}."


def _head(result: Result, cite: Citations) -> Iterator[str]:
    if result.head is None or result.coregistration is None:
        return
    settings, placed = result.settings["head"], result.coregistration
    scalp, skull, brain = (settings[f"{layer}_s_per_m"] for layer in ("scalp", "skull", "brain"))
    yield (
        f"The forward model was a three-layer boundary-element model (scalp {scalp:g}, skull "
        f"{skull:g} and brain {brain:g} S/m) of {_HEADS[result.head.kind]}{cite('fsaverage')}, "
        f"with sources at {result.head.cortex_mask.sum():,} vertices of the white surface."
    )
    if placed.method == "standard positions":
        yield "Electrodes were placed at standard positions."
    else:
        yield (
            f"Electrodes were aligned by {placed.method}, and projected onto the scalp (median "
            f"distance {placed.electrodes['distance_mm'].abs().median():.1f} mm)."
        )


def _sources(result: Result, cite: Citations) -> Iterator[str]:
    if not result.stcs:
        return
    details, settings = result.details["sources"], result.settings["sources"]
    method = details["method"]
    name = "the minimum norm" if method == "MNE" else method
    depth = ""
    if method in ("MNE", "dSPM") and settings["depth"] > 0:
        depth = f", depth weighting (exponent {settings['depth']:g})"
    yield (
        f"Sources were estimated with {name}{cite(method)}, using {details['orientation']} "
        f"orientations{depth} and "
        f"{_NOISE[details['noise']]} at rank {details['rank']}, regularised "
        f"{_REGULARISATIONS[details['regularisation']].format(**details)}."
    )
    yield from weights_method(result)
    if result.sources is not None and len(result.sources):
        yield (
            "The maximum at each peak was located in MNI152 coordinates and named from the "
            f"Desikan–Killiany atlas{cite('desikan')} and by Brodmann area."
        )
    yield from radius_method(result)
    yield from field_method(result.coil_field, cite)
    if "pci" in (measured := _measured(result)):
        test = settings["significance"]
        over = "sources and time" if test["correction"] == "sources-and-time" else "sources"
        scattering = " and scattering (SCS)" * ("scs" in measured)
        yield (
            f"Source activity was tested against {test['n_surrogates']:,} resamplings of the "
            f"baseline (α = {test['alpha']:g}, corrected over {over}), and summarised as "
            f"significant current density (SCD){scattering}{cite('scd')} and as the "
            f"perturbational complexity index, PCI{cite('pci')}."
        )


def _rois(result: Result, cite: Citations) -> str:
    details, origin = result.details["connectivity"]["rois"], roi_origin(result)
    series = details["series"]
    beamformer = f"a nulling beamformer with {result.settings['rois']['nulls']} nulls"
    calibration = (
        " Its lead field was corrected for electrode shifts and gain errors estimated from the "
        "covariance of the ongoing EEG."
    )
    name = {"beamformer": beamformer, "MNE": "the minimum norm"}.get(series, series)
    return (
        f"Signed time series of {len(result.rois)} regions of interest (ROIs), {origin}, were "
        f"extracted with {name}{cite(series)}.{calibration if details.get('calibrated') else ''}"
    )


def _connectivity(result: Result, cite: Citations) -> Iterator[str]:
    if result.connectivity is None:
        return
    details, model = result.details["connectivity"], result.settings["connectivity"]["model"]
    yield _rois(result, cite)
    estimator = details["estimator"]
    data = "the average" if details["on_average"] else "the trials"
    yield (
        f"A time-varying multivariate autoregressive model (order {details['order']}"
        f"{_ORDERS.get(details['order_chosen_by'], '')}, at {details['sfreq']:.4g} Hz) was "
        f"fitted to {data} {_ESTIMATORS[estimator].format(**model)}{cite(estimator)}"
        f"{'' if details['on_average'] else _EVOKED[model['evoked']]}."
    )
    if model["decorrelate"] and not details["on_average"]:
        yield "The zero-lag correlation between the ROIs was removed before the fit."
    measure = MEASURES[details["measure"]]
    window = 1e3 * result.connectivity["time"].values[[0, -1]]
    yield (
        f"Directed connectivity was the {measure.long_name}, {measure.label}"
        f"{cite(details['measure'])}, in {span(window)}, "
        f"averaged over {span(details['bands_hz']['broadband'], 'Hz')} and by band."
    )
    if details["equal_trials"]:
        yield f"Conditions were estimated at equal counts of {details['equal_trials']} trials."
    if (test := details["test"]) == "none":
        yield "Links were not tested for significance."
    else:
        over = (
            "links and times"
            if result.connectivity.sizes["condition"] == 1
            else "links, times and conditions"
        )
        yield (
            f"Links were tested against {details['n_surrogates']:,} {_SURROGATES[test]}"
            f"{cite(test)}, at a family-wise error rate of {percent(details['alpha'])} over {over}."
        )
    if "baseline_ms" in details:
        yield (
            f"Each link was tested for a change from the baseline ({span(details['baseline_ms'])}) "
            "by swapping the two stretches in random trials, on the antisymmetric part of the "
            "lagged covariances. Where a link had changed, flow and graph metrics were tested "
            f"likewise, at {percent(details['alpha'])} over all changes."
        )
    if n_withheld := details.get("n_withheld_copies"):
        yield (
            "Links that only repeated, more weakly, the delay and timing of a link between "
            f"neighbouring ROIs were taken for leakage and not counted ({n_withheld} in all)."
        )
    if details.get("ends_checked"):
        yield (
            "The scalp maps of each link's two ends were taken from the channels' antisymmetric "
            "lagged covariances, and a link was marked if a dipole away from its ROI fitted better."
        )


def _relabellings(tested: list[TestedFamily]) -> Iterator[str]:
    """Results of earlier releases do not say how trials were relabelled."""
    n_pairs = len({tuple(test["pair"]) for test in tested})
    mixed = len({test.get("swapped_in_pairs") for test in tested}) > 1
    for swapped, how in _RELABELLINGS.items():
        tests = [test for test in tested if test.get("swapped_in_pairs") is swapped]
        if not tests:
            continue
        names = [test["family"] for test in tests]
        if mixed and n_pairs > 1:
            names = [f"{test['family']} ({' against '.join(test['pair'])})" for test in tests]
        counts = sorted({test["n_permutations"] for test in tests})
        count = f"{counts[0]:,}" + (f" to {counts[-1]:,}" if counts[1:] else "")
        yield f"The tests of {listed(dict.fromkeys(names))} used {count} {how}."


def _contrast(result: Result, cite: Citations) -> Iterator[str]:
    if result.contrast is None:
        return
    details, settings = result.details["contrast"], result.settings["contrast"]
    families = list(dict.fromkeys(test["family"] for test in details["tested"]))
    yield f"Conditions were compared in their {listed(families)} at equal trial counts."
    yield from _relabellings(details["tested"])
    by_topic: dict[str, list[str]] = {}
    for family in families:
        clustered = settings["correction"] == "cluster" and family in ("channels", "source maps")
        by_topic.setdefault("cluster" if clustered else "max", []).append(family)
    corrections = (
        f"by {_CORRECTIONS[topic]} for {listed(names)}{cite(topic)}"
        for topic, names in by_topic.items()
    )
    yield (
        f"Tests were corrected {', and '.join(corrections)}. These families shared an error rate "
        f"of {percent(details['alpha'])} by a weighted Bonferroni correction."
    )
    if "contrast-baseline" in result.tables:
        yield (
            "Band power and connectivity before the pulse were compared by permutations of the "
            "trial labels, at an error rate of their own."
        )
    if n_withheld := details.get("n_withheld"):
        yield (
            "Differences in non-significant links that coincided with a larger one in a "
            f"significant link at the same ROI were not counted ({n_withheld} in all)."
        )
