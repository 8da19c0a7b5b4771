"""Caps with numbered electrodes, whose axes no 10-05 name can check."""

import json

import mne
import numpy as np
import pytest

from tmsnet.errors import InputError
from tmsnet.io import read_electrodes

TURNS = {
    "90": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
    "180": np.diag([-1, -1, 1]),
    "mirror": np.diag([-1, 1, 1]),
}
FIDUCIALS = {"NAS": [0, 0.1, 0], "LPA": [-0.075, 0, 0], "RPA": [0.075, 0, 0]}


def net(kind, noise):
    montage = mne.channels.make_standard_montage(kind)
    info = mne.create_info(montage.ch_names, 1000, "eeg").set_montage(montage)
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    if noise:  # on a narrower head
        points = points * [0.92, 1.03, 0.97] + np.random.default_rng(0).normal(
            0, noise, points.shape
        )
    return dict(zip(info.ch_names, points, strict=True))


def read(folder, points, turn=None, fiducials=()):
    turn = np.eye(3) if turn is None else turn
    rows = {name: turn @ point for name, point in points.items()} | dict(fiducials)
    lines = (f"{name}\t{x:.6f}\t{y:.6f}\t{z:.6f}\n" for name, (x, y, z) in rows.items())
    (folder / "sub-01_electrodes.tsv").write_text("name\tx\ty\tz\n" + "".join(lines))
    (folder / "sub-01_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": "CapTrak"}))
    found = read_electrodes(folder / "sub-01_electrodes.tsv").get_positions()["ch_pos"]
    return np.array(list(found.values()))


@pytest.mark.parametrize(
    ("kind", "noise"),
    [
        ("GSN-HydroCel-129", 0.003),
        ("GSN-HydroCel-256", 0),
        ("GSN-HydroCel-32", 0.003),
        ("biosemi128", 0),
    ],
)
def test_a_turned_or_mirrored_net_is_put_right(kind, noise, tmp_path, said):
    points = net(kind, noise)
    upright = read(tmp_path, points)
    assert not said()
    for turn in TURNS.values():
        found = read(tmp_path, points, np.array(turn))
        # The origin is estimated in two ways, and the head is fitted later.
        apart = (found - found.mean(axis=0)) - (upright - upright.mean(axis=0))
        assert np.median(np.linalg.norm(apart, axis=1)) < 0.005
    assert said().count("The numbers were trusted") == len(TURNS)


def test_a_net_that_contradicts_its_fiducials(tmp_path, said):
    points = net("GSN-HydroCel-128", 0.003)
    found = read(tmp_path, points, np.array(TURNS["90"]), FIDUCIALS)
    assert np.median(np.linalg.norm(found - [*points.values()], axis=1)) < 0.01
    assert "by the file's nasion and ear points they are turned by" in said()
    with pytest.raises(InputError, match="left and right are swapped"):
        read(tmp_path, points, TURNS["mirror"], FIDUCIALS)


def test_an_unknown_numbering_is_left_alone_but_doubted_if_it_lies_sideways(tmp_path, said):
    points = net("GSN-HydroCel-128", 0.003)
    shuffled = dict(
        zip(np.random.default_rng(0).permutation([*points]), points.values(), strict=True)
    )
    read(tmp_path, shuffled)
    assert not said()
    read(tmp_path, shuffled, np.array(TURNS["90"]))
    assert "wider than it is long" in said()


@pytest.mark.parametrize("header", ["", "type,x,y,z,name\n"])
def test_a_site_that_is_both_an_electrode_and_a_fiducial(header, tmp_path):
    stored = mne.channels.make_standard_montage("colin27_1020").get_positions()
    names = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "Cz", "P7", "P8", "Oz"]
    rows = [("Electrode", stored["ch_pos"][name], name) for name in [*names, "Iz"]]
    rows += [("Fiducial", stored[key], key) for key in ("nasion", "lpa", "rpa")]
    rows += [("Fiducial", stored["ch_pos"]["Iz"] - 0.002, "Iz")]
    lines = (f"{kind},{x},{y},{z},{name}\n" for kind, (x, y, z), name in rows)
    (tmp_path / "cap.csv").write_text(header + "".join(lines))
    assert read_electrodes(tmp_path / "cap.csv").ch_names == [*names, "Iz"]
