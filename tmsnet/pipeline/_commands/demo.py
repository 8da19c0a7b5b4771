"""`tmsnet demo` and `tmsnet simulate`."""

import logging
from pathlib import Path

from tmsnet._result import Result
from tmsnet.errors import InputError
from tmsnet.io import read_recording
from tmsnet.pipeline._recording import run_recording
from tmsnet.pipeline._settings import Assignments, build_settings, merge, settings_layers
from tmsnet.simulate import Link, Simulation, SimulationOptions, simulate_recording

logger = logging.getLogger(__name__)

_ONGOING = Link(source="M1-rh", target="SMA-lh", lag_ms=20, strength=0.7)


def run_demo(out: Path, *, seed: int) -> tuple[Result, Simulation]:
    """Analyse a simulated session of left-M1 stimulation, between the motor ROIs."""
    logger.info("Simulating a recording")
    simulation = simulate_recording(
        SimulationOptions(links=(*SimulationOptions().links, _ONGOING)), seed=seed
    )
    settings = build_settings({"rois": {"choice": "motor"}})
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
    """The links that were put into the simulation, to hold against those that were found."""
    lines = ["Simulated links:" if len(simulation.truth.links) else "Simulated links: none."]
    for link in simulation.truth.options.links:
        when = "{:.0f} to {:.0f} ms".format(*link.window_ms) if link.window_ms else "always on"
        text = f"  {link.source} -> {link.target}, {when}, strength {link.strength:g}"
        if link.mep_strength is not None:
            text += f" ({link.mep_strength:g} in MEP trials)"
        if link.window_ms and link.baseline_strength:
            text += f", and {link.baseline_strength:g} at other times"
        lines.append(text)
    return lines
