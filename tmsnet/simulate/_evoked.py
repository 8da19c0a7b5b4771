"""The evoked response of each source, in A·m: its own waves, and those that are relayed to it."""

import numpy as np

from tmsnet.simulate._activity import NANO
from tmsnet.simulate._options import SimulationOptions


def trial_gains(options: SimulationOptions, rng: np.random.Generator) -> np.ndarray:
    """(source + relay, trial): log-normal factors with a mean of 1."""
    sds = [options.response_sd] * len(options.sources) + [r.gain_sd for r in options.relays]
    sd = np.reshape(sds, (-1, 1))
    return rng.lognormal(-(sd**2) / 2, sd, (len(sd), options.n_trials))


def evoked_activity(
    options: SimulationOptions, since: np.ndarray, mep: np.ndarray | bool, gains: np.ndarray
) -> np.ndarray:
    """(source, ...) at the times `since` the pulse. `mep` and `gains` (factor, ...) are by time."""
    names = [source.name for source in options.sources]

    def response(name: str, since: np.ndarray) -> np.ndarray:
        total = np.zeros(since.shape)
        for wave in options.waves:
            if wave.source == name:
                bell = np.exp(-0.5 * ((1e3 * since - wave.latency_ms) / wave.width_ms) ** 2)
                height = NANO * wave.amplitude_nam * (1 + (wave.mep_gain - 1) * mep)
                total += height * bell * (since > 0)
        total *= gains[names.index(name)]
        for relay, varying in zip(options.relays, gains[len(names) :], strict=True):
            if relay.target == name:
                gain = relay.gain * (1 + (relay.mep_gain - 1) * mep) * varying
                total += gain * response(relay.source, since - relay.delay_ms / 1e3)
        return total

    return np.reshape([response(name, since) for name in names], (len(names), *since.shape))


def expected_response(
    options: SimulationOptions, times: np.ndarray, mep_share: float
) -> np.ndarray:
    """(source, time): the mean over endless trials."""
    steady = np.ones(len(options.sources) + len(options.relays))
    with_mep, without = (evoked_activity(options, times, mep, steady) for mep in (True, False))
    return mep_share * with_mep + (1 - mep_share) * without
