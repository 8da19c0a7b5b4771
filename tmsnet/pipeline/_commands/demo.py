"""`tmsnet demo` and `tmsnet simulate`."""

import logging
from pathlib import Path

import pandas as pd

from tmsnet._result import Result
from tmsnet.errors import InputError
from tmsnet.io import read_recording, write_table
from tmsnet.pipeline._recording import run_recording
from tmsnet.pipeline._settings import Assignments, build_settings, merge, settings_layers
from tmsnet.simulate import (
    Link,
    Relay,
    Simulation,
    SimulationOptions,
    Source,
    Wave,
    simulate_recording,
)

logger = logging.getLogger(__name__)

_USUAL = SimulationOptions()
_FRONTAL = Source(name="frontal-lh", mni=(-36, 38, 30), direction=(-0.6, 0.6, 0.5))
_DEMO = SimulationOptions(
    sources=(*_USUAL.sources, _FRONTAL),
    links=(*_USUAL.links, Link(source="M1-rh", target="SMA-lh", lag_ms=20, strength=0.7)),
    waves=(
        Wave(source="M1-lh", latency_ms=30, width_ms=4.5, amplitude_nam=140),
        *(wave for wave in _USUAL.waves if wave.latency_ms >= 60),
    ),
    relays=(
        Relay(source="M1-lh", target="M1-rh", delay_ms=14, gain=-0.7),
        Relay(source="M1-lh", target="frontal-lh", delay_ms=26, gain=0.3, mep_gain=1.8),
    ),
    response_sd=0.3,
)
_SILENT_ROIS = {
    "frontal-rh": (36, 38, 30),
    "parietal-lh": (-34, -66, 48),
    "parietal-rh": (34, -66, 48),
}


def run_demo(out: Path, *, seed: int) -> tuple[Result, Simulation]:
    """Analyse simulated left-M1 stimulation, with ROIs at the sources and elsewhere."""
    logger.info("Simulating a recording")
    simulation = simulate_recording(_DEMO, seed=seed)
    places = {source.name: source.mni for source in _DEMO.sources} | _SILENT_ROIS
    rois = pd.DataFrame.from_dict(places, "index", columns=["x", "y", "z"]).reset_index(
        names="name"
    )
    table = out.absolute() / "demo-rois.tsv"
    write_table(rois, table)
    settings = build_settings(
        {"files": {"rois": str(table)}, "rois": {"stimulated_mni": places["M1-lh"]}}
    )
    return run_recording(simulation.raw, out, settings, name="Simulated demo"), simulation


def write_simulation(
    out: Path,
    config: Path | None,
    assignments: Assignments | None,
    *,
    seed: int,
    background: Path | None,
) -> tuple[Path, Simulation]:
    options = SimulationOptions(**merge(*settings_layers(config, assignments, {})))
    path = out if out.suffix and not out.is_dir() else out / "simulated_raw.fif"
    if path.exists():
        raise InputError(f"'{path}' exists. Remove it, or choose another --out.")
    real = None if background is None else read_recording(background)
    simulation = simulate_recording(options, seed=seed, background=real)
    simulation.save(path)
    return path, simulation


def describe_truth(simulation: Simulation) -> list[str]:
    """The simulated paths and links, to hold against those that were found."""
    relays = simulation.truth.options.relays
    lines = ["Simulated paths of the response:"] if relays else []
    for relay in relays:
        text = f"  {relay.source} -> {relay.target}, {relay.delay_ms:g} ms later"
        if relay.mep_gain != 1:
            text += f", {relay.mep_gain:g} times as strong in MEP trials"
        lines.append(text)
    lines.append("Simulated links:" if len(simulation.truth.links) else "Simulated links: none.")
    for link in simulation.truth.options.links:
        when = "{:.0f} to {:.0f} ms".format(*link.window_ms) if link.window_ms else "always on"
        text = f"  {link.source} -> {link.target}, {when}, strength {link.strength:g}"
        if link.mep_strength is not None:
            text += f" ({link.mep_strength:g} in MEP trials)"
        if link.window_ms and link.baseline_strength:
            text += f", and {link.baseline_strength:g} at other times"
        lines.append(text)
    return lines
