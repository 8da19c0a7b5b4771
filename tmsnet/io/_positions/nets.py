"""Caps whose electrodes are numbered in a known order, which shows which way they face."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._positions.layout import Layout, layout_from_montage
from tmsnet.io._positions.point_fits import (
    FIDUCIALS,
    Affine,
    distances,
    fit_similarity,
    stack,
    to_head_frame,
)
from tmsnet.io._recordings.channel_names import channel_number, plain_name

_NETS = (
    *(f"GSN-HydroCel-{size}" for size in ("32", "64_1.0", "128", "256")),
    *(f"biosemi{size}" for size in (128, 160, 256)),
)
_FEWEST = 16  # electrodes in common, which another numbering cannot fit by chance
_MISFIT_M = 0.015  # as a median. A net on a head has 5 to 10 mm, and another numbering 40 or more.
_TURNED_DEGREES = 40  # head frames differ by up to 20°, and swapped axes by 90°


def facing_as_its_net(layout: Layout) -> Layout:
    """A known net's points on axes that run right, forward and up. Any other layout stays."""
    fits = [fit for kind in _NETS if (fit := _fit(layout, kind))]
    if not fits:
        return layout
    _, kind, move = min(fits, key=lambda fit: fit[0])
    stated = to_head_frame(layout.fiducials).matrix if layout.fiducials else np.eye(3)
    turn = move.matrix @ stated.T / np.cbrt(abs(np.linalg.det(move.matrix)))
    mirrored = np.linalg.det(turn) < 0
    degrees = np.degrees(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    if not mirrored and degrees < _TURNED_DEGREES:
        return replace(layout, oriented=layout.oriented or not layout.fiducials)
    if mirrored and layout.fiducials and (np.diag(turn)[1:] > 0).all():
        raise InputError(
            f"In {layout.origin}, left and right are swapped: the electrodes that a {kind} net has "
            "on the left lie by the right ear. Correct the file."
        )
    if mirrored or layout.oriented or layout.fiducials:
        fault = "a mirror image of" if mirrored else f"turned by {degrees:.0f}° from"
        warn(
            "electrode-positions",
            f"The electrodes in {layout.origin} are numbered as a {kind} net, but by the file's "
            f"{'nasion and ear points' if layout.fiducials else 'axes'} they are {fault} it. The "
            "numbers were trusted, and the nasion and ear points estimated from them.",
        )
    fiducials = move.inverse()(stack(_net(kind).fiducials, FIDUCIALS))
    layout = replace(layout, fiducials=dict(zip(FIDUCIALS, fiducials, strict=True)))
    if mirrored:
        layout = layout.moved(Affine(np.diag([-1.0, 1, 1]), np.zeros(3)))
    return replace(layout.moved(to_head_frame(layout.fiducials)), oriented=True)


def _fit(layout: Layout, kind: str) -> tuple[float, str, Affine] | None:
    """If the points are those of this net: their misfit, its name, and the move onto it."""
    own, net = ({_key(n): p for n, p in each.located().items()} for each in (layout, _net(kind)))
    shared = [key for key in own if key in net]
    if len(shared) < max(_FEWEST, len(own) / 2):
        return None
    points, target = stack(own, shared), stack(net, shared)
    if np.linalg.matrix_rank(points - points.mean(axis=0)) < 3:
        return None
    moves = [fit_similarity(points, target, mirror=mirror) for mirror in (False, True)]
    misfits = [float(np.median(distances(move(points), target))) for move in moves]
    best = int(np.argmin(misfits))
    return (misfits[best], kind, moves[best]) if misfits[best] < _MISFIT_M else None


def _key(name: str) -> str:
    number = channel_number(name)
    return plain_name(name) if number is None else str(number)


@cache
def _net(kind: str) -> Layout:
    layout = layout_from_montage(kind, mne.channels.make_standard_montage(kind))
    return layout.moved(to_head_frame(layout.fiducials))
