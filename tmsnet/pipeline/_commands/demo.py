"""`tmsnet demo` and `tmsnet simulate`."""

import logging
from pathlib import Path

from tmsnet._result import Result
from tmsnet.errors import InputError
from tmsnet.pipeline._recording import run_recording
from tmsnet.pipeline._settings import Assignments, build_settings, merge, settings_layers
from tmsnet.simulate import Simulation, SimulationOptions, simulate_recording

logger = logging.getLogger(__name__)


def run_demo(out: Path, *, seed: int) -> tuple[Result, Simulation]:
    """Analyse a simulated session of left-M1 stimulation, between the motor ROIs."""
    logger.info("Simulating a recording")
    simulation = simulate_recording(seed=seed)
    settings = build_settings({"rois": {"choice": "motor"}})
    return run_recording(simulation.raw, out, settings, name="Simulated demo"), simulation


def write_simulation(
    out: Path, config: Path | None, assignments: Assignments | None, *, seed: int
) -> tuple[Path, Simulation]:
    options = SimulationOptions(**merge(*settings_layers(config, assignments, {})))
    path = out if out.suffix and not out.is_dir() else out / "simulated_raw.fif"
    if path.exists():
        raise InputError(f"'{path}' exists. Remove it, or choose another --out.")
    simulation = simulate_recording(options, seed=seed)
    simulation.save(path)
    return path, simulation


def describe_truth(simulation: Simulation) -> list[str]:
    """The links that were put into the simulation, to hold against those that were found."""
    links = simulation.truth.links
    return [
        "Simulated links:" if len(links) else "Simulated links: none.",
        *(
            f"  {link.source} -> {link.target}, {link.start_ms:.0f} to {link.stop_ms:.0f} ms, "
            f"strength {link.strength:g} ({link.mep_strength:g} in MEP trials)"
            for link in links.itertuples()
        ),
    ]
