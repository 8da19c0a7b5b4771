"""Electrode files, recognised by their content."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from xml.etree.ElementTree import Element

import mne
import numpy as np

from tmsnet._core.files import StrPath
from tmsnet._core.sizes import check_limit
from tmsnet.errors import InputError
from tmsnet.io._positions import brainsight
from tmsnet.io._positions.head_frame import (
    MIN_ELECTRODES,
    idealised_in_head_frame,
    is_idealised,
    measured_in_head_frame,
    spans_a_head,
)
from tmsnet.io._positions.layout import Layout, make_layout
from tmsnet.io._positions.point_fits import FIDUCIALS, fit_sphere, stack
from tmsnet.io._recordings.bids_inheritance import coordinate_system_files, merged_json
from tmsnet.io._recordings.channel_names import fiducial_name, standard_names, type_from_name
from tmsnet.io._tables.numbers import parse_number
from tmsnet.io._tables.reading import Row, column_key, load_table
from tmsnet.io._tables.text import existing_file, read_text
from tmsnet.io._tables.workbook import is_workbook
from tmsnet.io._tables.xml import is_xml, parse_xml, xml_number
from tmsnet.limits import MAX_CHANNELS

Labelled = list[tuple[str, Iterable[float]]]

_NAME_KEYS = ("name", "label", "labels", "electrode", "electrode_name", "channel", "channel_name",
              "ch_name", "site", "description")  # fmt: skip
_AXIS_KEY = re.compile(r"(?:(?:loc|pos|position|coord)_?)?([xyz])(?:_(?:mm|cm|m))?")
_HEAD_SHAPE = re.compile(r"(?:hsp|headshape|head shape|extra|scalp)[ _]?[0-9]*", re.IGNORECASE)
_SIMNIBS_TYPES = ("electrode", "referenceelectrode", "fiducial")
# 3DSpace gives each point a letter, as its character code. An electrode has 69, which is E.
_NEUROSCAN_TYPES = {"78": "nasion", "76": "lpa", "82": "rpa", "67": "Centroid", "32": ""}


def read_electrodes(path: StrPath) -> mne.channels.DigMontage:
    """Read electrode positions as a montage in head coordinates (m), under the file's own names.

    Reads tables with `name, x, y, z` (BIDS, with its coordsystem.json), CapTrak, Polhemus, .elc,
    .sfp, .ced, 3DSpace, SimNIBS, Localite, Brainsight and spherical layouts. The unit follows from
    the head's size, and the axes from the fiducials or the names. A template layout is placed on
    the standard head.

    Parameters
    ----------
    path : path-like
        The file. Its content decides the format.

    Returns
    -------
    mne.channels.DigMontage
        The scalp electrodes, the fiducials and any head-shape points, in metres.

    Raises
    ------
    InputError
        If the file cannot be read, or its points do not describe a head.
    """
    layout = read_layout(path)
    scalp = {n: p for n, p in layout.located().items() if type_from_name(n) is None}
    if not spans_a_head(scalp):
        raise InputError(
            f"{layout.origin} does not describe a head: it needs 3-D positions for at least "
            f"{MIN_ELECTRODES} electrodes."
        )
    layout = replace(layout, electrodes=scalp)
    to_head = idealised_in_head_frame if is_idealised(scalp) else measured_in_head_frame
    return to_head(layout).to_montage()


def read_layout(path: StrPath) -> Layout:
    path = existing_file(path)
    layout = _from_table(path) if is_workbook(path) else _from_text(path, read_text(path))
    check_limit(len(layout.electrodes), 2 * MAX_CHANNELS, f"electrodes in {path.name}")
    if not layout.located():
        raise InputError(f"{path.name} holds no electrode positions. Export them again.")
    return layout


def _from_text(path: Path, text: str) -> Layout:
    name, suffix = path.name, path.suffix.lower()
    if is_xml(text):
        return _from_xml(parse_xml(text, name), name)
    if brainsight.is_brainsight(text):
        return _from_brainsight(brainsight.parse_export(text, name), name)
    if re.search(r"(?im)^\s*Positions\s*$", text):
        return _from_elc(text, name)
    if re.search(r"(?m)^%F\s", text):
        return _from_isotrak(text, name)
    if any(
        _is_header(map(_key, re.split(r"[\t;,|]|\s+(?![(\[])", line)))
        for line in text.split("\n", 50)[:50]
    ):
        return _from_table(path)
    if suffix in (".loc", ".locs", ".eloc", ".elp"):
        return _from_angle_list(text, name, polar=suffix != ".elp")
    return _from_ced(text, name) if _is_ced(text) else _from_point_list(text, name)


def _key(header: str) -> str:
    key = column_key(header)
    axis = _AXIS_KEY.fullmatch(key)
    return axis[1] if axis else key


def _is_header(keys: Iterable[str]) -> bool:
    keys = set(keys)
    return {"x", "y", "z"} <= keys or {"theta", "phi"} <= keys


def _from_table(path: Path) -> Layout:
    table = load_table(path, _is_header, "name, x, y, z", rename=_key)
    texts = [
        key
        for key in table.keys
        if table.share_of_numbers(key) < 1 and key not in ("x", "y", "z", "type", "kind")
    ]
    label = next((key for key in (*_NAME_KEYS, *texts) if key in table.keys), None)
    names = table.cells(label) if label else [str(row + 1) for row in range(len(table.rows))]
    if not {"x", "y", "z"} <= set(table.keys):
        points = _on_sphere(table.numbers("theta"), table.numbers("phi"))
        return make_layout(path.name, zip(names, points, strict=True)).in_system("RAS")
    points = np.column_stack([table.numbers(axis) for axis in "xyz"])
    labelled: Labelled = list(zip(names, points, strict=True))
    if kind := next((key for key in ("type", "kind") if key in table.keys), None):
        labelled = list(compress(labelled, _not_repeated_as_fiducial(table.cells(kind), names)))
    layout = _sorted_points(path.name, labelled)
    if sidecars := coordinate_system_files(path):
        return _with_coordinate_system(layout, sidecars)
    return layout.in_system("EEGLAB") if "sph_theta" in table.keys else layout


def _not_repeated_as_fiducial(kinds: Sequence[str], names: Sequence[str]) -> list[bool]:
    """A cap's file may list a site such as Iz both as an electrode and as a landmark."""
    marked = [kind.strip().casefold().startswith(("fid", "landmark")) for kind in kinds]
    rows = list(zip(names, marked, strict=True))
    electrodes = {name.casefold() for name, mark in rows if not mark and not fiducial_name(name)}
    return [not (mark and name.casefold() in electrodes) for name, mark in rows]


def _with_coordinate_system(layout: Layout, sidecars: list[Path]) -> Layout:
    declared, sidecar = merged_json(sidecars), sidecars[-1]
    system = declared.get("EEGCoordinateSystem")
    for kind in ("AnatomicalLandmark", "Fiducials"):
        stated = declared.get(f"{kind}Coordinates")
        same_system = declared.get(f"{kind}CoordinateSystem", system) == system
        if layout.fiducials or not isinstance(stated, dict) or not same_system:
            continue
        try:
            points = [(label, np.array(point, float).reshape(3)) for label, point in stated.items()]
        except (TypeError, ValueError) as error:
            raise InputError(f"{sidecar.name}: each landmark needs three numbers.") from error
        layout = _with_landmarks(layout, make_layout(sidecar.name, points).fiducials)
    return layout.in_system(str(system))


def _with_landmarks(layout: Layout, fiducials: dict[str, np.ndarray]) -> Layout:
    """Landmarks may have another unit than the electrodes. The ears are about a head apart."""
    if not fiducials or not spans_a_head(layout.located()):
        return layout
    _, radius = fit_sphere(stack(layout.located()))
    ratio = 1.7 * radius / np.linalg.norm(fiducials["lpa"] - fiducials["rpa"])
    scale = 10.0 ** round(np.log10(ratio))
    return replace(layout, fiducials={name: scale * point for name, point in fiducials.items()})


def _sorted_points(name: str, labelled: Labelled) -> Layout:
    return make_layout(name, [("" if _HEAD_SHAPE.fullmatch(x) else x, p) for x, p in labelled])


def _on_sphere(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """BESA's angles (degrees): theta from the vertex, and phi from the right ear to the nose."""
    theta, phi = np.radians(theta), np.radians(phi)
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def _from_xml(root: Element, name: str) -> Layout:
    def children(element: Element, *tags: str) -> list[float]:
        return [xml_number(element.findtext(tag), name, tag) for tag in tags]

    def label(element: Element) -> str:
        return (element.findtext("Name") or "").strip()

    if root.find("CapTrakElectrodeList") is not None:
        electrodes = root.iterfind("CapTrakElectrodeList/*")
        labelled = [(label(e), children(e, "X", "Y", "Z")) for e in electrodes]
        return make_layout(name, labelled).in_system("CapTrak")
    if root.find("Electrode/Theta") is not None:  # BrainVision's .bvef
        labelled = []
        for electrode in root.iterfind("Electrode"):
            theta, phi, radius = children(electrode, "Theta", "Phi", "Radius")
            labelled.append((label(electrode), list(radius * _on_sphere(*np.array([theta, phi])))))
        return make_layout(name, labelled).in_system("RAS")
    if root.tag == "EEGMarkerList":  # Localite
        labelled = []
        for marker in root.iterfind(".//ColVec3D/.."):
            vector = next(marker.iterfind("ColVec3D"))
            point = [xml_number(vector.get(f"data{i}"), name, f"data{i}") for i in range(3)]
            unset = marker.get("set") == "false"
            labelled.append(
                (marker.get("description", "").strip(), [np.nan] * 3 if unset else point)
            )
        return make_layout(name, labelled).in_system(root.get("coordinateSpace"))
    raise InputError(
        f"{name} holds a {root.tag}, not electrodes. Give a CapTrak or Localite EEG marker file."
    )


def _from_brainsight(export: brainsight.Export, name: str) -> Layout:
    """Labs digitise a cap as electrodes or, with older versions, as named samples or targets."""
    for key in ("electrode_name", "sample_name", "target_name"):
        table = export.tables.get(key)
        if table and (
            key == "electrode_name" or len(standard_names(table.cells(key))) >= MIN_ELECTRODES
        ):
            labelled = [*zip(table.cells(key), brainsight.vectors(table), strict=True)]
            layout = make_layout(name, labelled)
            layout = replace(layout, fiducials=layout.fiducials or brainsight.landmarks(export))
            return layout.in_system("LPS" if export.system == "Brainsight" else export.system)
    raise InputError(
        f"{name} is a Brainsight export with no electrodes. Export it with the electrodes selected."
    )


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The cells of each line that is not blank or a comment."""
    rows = []
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if line and not line.startswith(("#", "//", "%", ";")):
            spaced = len(re.sub(r",\s+", ",", line).split()) > 2 or "," not in line
            separator = "[\t;]" if line.count("\t") > 2 or ";" in line else r"\s" if spaced else ","
            cells = (cell.strip(" \"'") for cell in re.split(separator, line))
            rows.append((number, [cell for cell in cells if cell]))
    return [row for row in rows if row[1]]


def _numbers(cells: Sequence[str]) -> list[float] | None:
    """Coordinates are below 1000 in any unit, so a comma is a decimal mark."""
    values = [
        np.nan if cell.casefold() in ("nan", "n/a") else parse_number(cell.replace(",", "."))
        for cell in cells
    ]
    return None if None in values else [value for value in values if value is not None]


def _point(cells: Sequence[str], name: str, line: int) -> list[float]:
    point = _numbers(cells[-3:])
    if point is None or len(point) < 3:
        raise InputError(
            f"{name}, line {line}: '{' '.join(cells)[:80]}' does not end in three coordinates. An "
            "electrode file lists name, x, y and z."
        )
    return point


def _from_elc(text: str, name: str) -> Layout:
    sections: dict[str, list[tuple[int, list[str]]]] = {}
    current: list[tuple[int, list[str]]] = []
    for line, cells in _rows(text.replace(":", " ").replace("\t", " ")):
        word = cells[0].casefold()
        if re.match("positions|labels|headshapepoints|polygons|number|unit|reference|type", word):
            current = sections.setdefault(word, [])
        else:
            current.append((line, cells))
    rows = sections.get("positions", [])
    labels = [" ".join(cells[:-3]) for _, cells in rows]
    if not all(labels):
        listed = [cells for _, cells in sections.get("labels", [])]
        one_a_line = len(listed) == len(rows)
        labels = [" ".join(c) for c in listed] if one_a_line else [x for c in listed for x in c]
    if len(labels) != len(rows):
        raise InputError(
            f"{name} has {len(rows)} positions and {len(labels)} labels. It is truncated or edited."
        )
    rows = rows + sections.get("headshapepoints", [])
    points = [_point(cells, name, line) for line, cells in rows]
    return make_layout(name, zip(labels + [""] * (len(rows) - len(labels)), points, strict=True))


def _from_isotrak(text: str, name: str) -> Layout:
    """Polhemus .elp: three fiducials (`%F`), then each sensor's name (`%N`) and position."""
    landmarks = list(FIDUCIALS)
    labelled: Labelled = []
    label, count = "", 0
    for number, line in enumerate(text.split("\n"), start=1):
        cells = line.split()
        if cells[:1] == ["%F"] and landmarks:
            labelled.append((landmarks.pop(0), _point(cells, name, number)))
        elif cells[:1] == ["%N"] and not landmarks:
            label = " ".join(cells[1:])
        elif len(cells) == 3 and not landmarks and not line.startswith(("%", "/")):
            count += 1
            labelled.append((label or str(count), _point(cells, name, number)))
            label = ""
    return make_layout(name, labelled)


def _from_angle_list(text: str, name: str, *, polar: bool) -> Layout:
    """EEGLAB's `number angle radius name`, or BESA's `[type] name theta phi [radius]`."""
    labelled: Labelled = []
    for line, cells in _rows(text):
        if len(cells) == 1:  # a count
            continue
        cells = cells[1:] if polar or cells[0] in ("EEG", "FID", "REF", "POL") else cells
        label, angles = (cells[-1].rstrip("."), cells[:2]) if polar else (cells[0], cells[1:3])
        values = _numbers(angles)
        if values is None or len(values) < 2:
            raise InputError(f"{name}, line {line}: expected a name and two angles.")
        theta, phi = (180 * values[1], 90 - values[0]) if polar else values
        labelled.append((label, _on_sphere(np.array(theta), np.array(phi))))
    return make_layout(name, labelled).in_system("RAS")


def _from_ced(text: str, name: str) -> Layout:
    """EEGLAB's columns with no header: `number name theta radius X Y Z`, and more angles."""
    labelled: Labelled = []
    for number, line in enumerate(text.split("\n"), start=1):
        cells = line.strip().split("\t") if "\t" in line.strip() else line.split()
        if len(cells) > 1 and cells[0].strip().isdecimal():
            axes = [cell.strip() for cell in cells[4:7]]
            point = _point(axes, name, number) if any(axes) else [np.nan] * 3
            labelled.append((cells[1].strip(), point))
    return make_layout(name, labelled).in_system("EEGLAB")


def _is_ced(text: str) -> bool:
    rows = [cells for _, cells in _rows(text)]
    fitting = [c for c in rows if len(c) >= 9 and c[0].isdecimal() and _numbers(c[2:9])]
    return len(fitting) > len(rows) / 2


def _without_types(rows: list[Row]) -> list[Row]:
    """Rows of `[name] x y z`, from those that also say what kind of point each is."""
    if all(cells[0].casefold() in _SIMNIBS_TYPES for _, cells in rows) and any(
        len(cells) > 4 for _, cells in rows
    ):  # `type x y z [direction] name`
        named = [(n, [*c[7 if len(c) > 7 else 4 :][:1], *c[1:4]]) for n, c in rows]
        kinds, names = ([cells[0] for _, cells in each] for each in (rows, named))
        return list(compress(named, _not_repeated_as_fiducial(kinds, names)))
    # Names and coordinates differ from row to row, and a type does not.
    longer = [cells for _, cells in rows if len(cells) == 5]
    for column in (1, 4) if len(longer) >= MIN_ELECTRODES else ():
        usual, count = Counter(cells[column] for cells in longer).most_common(1)[0]
        if count > len(longer) / 2:
            roles = _NEUROSCAN_TYPES if usual == "69" else {}
            typed = []
            for line, cells in rows:
                if len(cells) == 5:
                    kind, cells = cells[column], cells[:column] + cells[column + 1 :]
                    cells[0] = roles.get(kind, cells[0])
                elif roles and len(cells) == 4 and cells[0] == "32":
                    cells = cells[1:]
                typed.append((line, cells))
            return [(line, cells) for line, cells in typed if cells[0] != "Centroid"]
    return rows


def _from_point_list(text: str, name: str) -> Layout:
    """Rows of `[number] [name] x y z` (.sfp, Polhemus .pos, .hpts) or `[number] x y z name`."""
    rows = _rows(text)
    while rows and (len(rows[0][1]) < 3 or not any(_numbers([cell]) for cell in rows[0][1])):
        del rows[0]  # a title or a count
    labelled: Labelled = []
    for line, cells in _without_types(rows):
        if _numbers(cells[-1:]) is None and _numbers(cells[-4:-1]):
            cells = [cells[-1], *cells[-4:-1]]
        point = _point(cells, name, line)
        if len(cells) > 3 and _numbers(cells[-4:-3]) and not cells[-4].isdecimal():
            raise InputError(
                f"{name}, line {line} has more than three numbers. Name the columns in a first "
                "row, with name, x, y and z among them."
            )
        labelled.append((_label(cells[:-3]), point))
    if not any(label for label, _ in labelled):
        labelled = [(str(number), point) for number, (_, point) in enumerate(labelled, start=1)]
    elif sum(bool(label) and not label.isdecimal() for label, _ in labelled) >= 3 + MIN_ELECTRODES:
        # Among named electrodes, points with only a number trace the head's shape.
        labelled = [("" if label.isdecimal() else label, point) for label, point in labelled]
    return _sorted_points(name, labelled)


def _label(words: list[str]) -> str:
    kind = words[0].casefold() if len(words) == 2 else ""
    if kind == "cardinal":
        return {"1": "lpa", "2": "nasion", "3": "rpa"}.get(words[1], words[1])
    if kind in ("extra", "hpi"):
        return ""
    return words[1] if kind == "eeg" or kind.isdecimal() else " ".join(words)
