"""What to change in the next recording, from the measurements of this one."""

from typing import Any

import pandas as pd

from tmsnet.clean._records import counted


def advise(tables: dict[str, pd.DataFrame], summary: dict[str, Any]) -> list[str]:
    """Plain sentences, the gravest first."""
    channels = tables["channels"].set_index("name")
    total_drift_mv = channels["offset_drift_uv_per_trial"].abs() * summary["n_trials"] / 1e3
    by_channel = [
        (
            channels["saturated_percent"],
            0,
            "The amplifier saturates on {}. Use a wider input range, or a lower gain.",
        ),
        (
            channels["clipped_percent"],
            0,
            "The signal is cut off at ±32.77 mV on {}, the limit of a 16-bit export such as EDF. "
            "Export it again in a 24- or 32-bit format.",
        ),
        (
            channels["duration_ms"],
            15,
            "The artifact outlasts 15 ms on {}, and hides the first peaks of the response. Bring "
            "the impedance there under 5 kΩ, lead the wires away from the coil at right angles "
            "to its handle, and move or turn the coil if a muscle twitches.",
        ),
        (
            channels["mains_uv"],
            20,
            "Mains noise is above 20 µV on {}. Check the ground electrode, and keep the coil's "
            "cable and the stimulator away from the wires. An electrode taped to the coil records "
            "the noise for subtraction.",
        ),
        (
            channels["offset_mv"].abs(),
            50,
            "The offset is above 50 mV on {}, which uses up the amplifier's range. Renew the gel, "
            "and use electrodes of one material.",
        ),
        (
            total_drift_mv,
            5,
            "The offset moves by more than 5 mV over the session on {}. Let the electrodes settle "
            "for longer, and keep the coil from pressing on them.",
        ),
    ]
    advice = [
        sentence.format(_worst(values[values > limit]))
        for values, limit, sentence in by_channel
        if (values > limit).any()
    ]
    advice += _on_timing(summary)
    if "intensities" in tables and not tables["intensities"]["linear"].all():
        advice.append(
            f"The artifact is proportional to intensity only up to {summary['linear_up_to']:g}. "
            "Above that, a template recorded at another intensity does not match it."
        )
    return advice or ["Nothing in this recording calls for a change."]


def _on_timing(summary: dict[str, Any]) -> list[str]:
    advice, sample_ms = [], 1e3 / summary["sfreq_hz"]
    if not summary["n_with_artifact"]:
        return ["No pulse artifact was found. If these data were cleaned, check the raw recording."]
    if summary["n_unmarked"]:
        advice.append(
            f"{counted(summary['n_unmarked'], 'pulse')} had no marker. Check the trigger cable, "
            "and that the trigger lasts at least two samples."
        )
    lag, jitter = summary["marker_lag_ms"] or 0, summary["marker_jitter_ms"] or 0
    if jitter > max(sample_ms, 0.5) or abs(lag) > max(2 * sample_ms, 1):
        advice.append(
            f"The markers are off by {lag:.1f} ± {jitter:.1f} ms. Cleaning corrects that, "
            "but other programs may not: take them from the stimulator's trigger output."
        )
    if summary["sfreq_hz"] < 4000:
        advice.append(
            f"At {summary['sfreq_hz']:g} Hz the amplifier's filter spreads the pulse over several "
            "milliseconds. Record at 5 kHz or more."
        )
    return advice


def _worst(values: pd.Series) -> str:
    names = values.sort_values(ascending=False).index.tolist()
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
