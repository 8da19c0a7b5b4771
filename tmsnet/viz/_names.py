"""The names of the figures that a result can have."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType

from tmsnet._core.options import suggest

FIGURES: Mapping[str, str] = MappingProxyType(
    {
        "summary": "The TEP and its GMFP, with a scalp map and a cortex map at each peak.",
        "quality": "Artifacts and noise before cleaning, by channel and by trial.",
        "cleaning": "The average before and after each cleaning step that changed it.",
        "meps": "EMG sweeps, and the amplitude and latency of each trial's MEP.",
        "recruitment": "MEP size and rate against the stimulus intensity.",
        "paired-pulse": "Conditioned over test MEP, against the interval between the pulses.",
        "head": "The surfaces of the head model, over the MRI if there is one. "
        "A personal head also has maps of skull thickness and of the depth of the cortex.",
        "electrodes": "The electrodes on the scalp.",
        "field": "The coil on the head, and the electric field that it induces on the cortex.",
        "channels": "The TEP at each electrode, by condition.",
        "time-frequency": "Spectral perturbation (ERSP) and inter-trial coherence (ITC).",
        "sources": "The source map at each peak, from several sides.",
        "sources-conditions": "Source maps by condition, on one colour scale for each latency.",
        "source-indices": "Significant current density (SCD) and its spread (SCS) over time.",
        "rois": "The regions of interest (ROIs) on the cortex.",
        "roi-series": "The average time course of each ROI, and the cross-talk between ROIs.",
        "changes": "The links that the pulse raised or suppressed, against their baseline.",
        "network": "Directed links between ROIs on the cortex, by condition and latency.",
        "edges": "When each significant link is present, and how strong it is.",
        "flow": "The outflow and inflow of each ROI over time.",
        "links": "The aDTF of each link over time and frequency.",
        "graph": "Graph metrics of the whole network over time.",
        "contrast": "The significant differences between conditions.",
        "contrast-baseline": "How the conditions differed before the pulse.",
        "interactive": "A page on which to turn the cortex and move through time.",
        "sources-movie": "A movie of the source map.",
        "flow-movie": "A movie of the network.",
    }
)
"""Each figure's name, and what it shows."""

MOVIE_NAMES = ("sources-movie", "flow-movie")


def unknown_figure(names: Iterable[str]) -> str | None:
    """A complaint about the first name that is not a figure's, if there is one."""
    for name in names:
        if name not in FIGURES:
            return f"there is no figure '{name}'. {suggest(name, FIGURES)}"
    return None
