"""Brodmann areas on the template cortex.

MRIcron's volume was drawn on one brain, whose folds are not fsaverage's: read off directly, it puts
area 4 on the postcentral gyrus in places. So each Desikan region takes only the areas that lie in
it, and around the central sulcus the areas follow the folds themselves.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from tmsnet.head._head import MNI305_TO_MNI152, UNLABELLED
from tmsnet.head._mesh import edges, neighbour_mean, transform

# The volume's 48 is no Brodmann area: it fills the insula and the opercula. The insula is named 13,
# as in the Talairach atlas.
AREAS_IN_REGION = {
    "bankssts": (21, 22),
    "caudalanteriorcingulate": (24, 32),
    "caudalmiddlefrontal": (6, 8, 9),
    "cuneus": (17, 18, 19),
    "entorhinal": (28, 34, 35, 36),
    "frontalpole": (10,),
    "fusiform": (18, 19, 20, 36, 37),
    "inferiorparietal": (7, 19, 39, 40),
    "inferiortemporal": (20, 37),
    "insula": (13,),
    "isthmuscingulate": (23, 26, 29, 30),
    "lateraloccipital": (17, 18, 19, 37),
    "lateralorbitofrontal": (11, 47),
    "lingual": (17, 18, 19, 27, 30),
    "medialorbitofrontal": (10, 11, 25),
    "middletemporal": (21, 37),
    "paracentral": (4,),
    "parahippocampal": (27, 28, 30, 35, 36),
    "parsopercularis": (44,),
    "parsorbitalis": (47,),
    "parstriangularis": (45,),
    "pericalcarine": (17,),
    "postcentral": (3,),
    "posteriorcingulate": (23, 24),
    "precentral": (6,),
    "precuneus": (5, 7, 23),
    "rostralanteriorcingulate": (24, 25, 32),
    "rostralmiddlefrontal": (9, 10, 46),
    "superiorfrontal": (6, 8, 9, 10, 32),
    "superiorparietal": (5, 7, 19),
    "superiortemporal": (22, 38, 41, 42),
    "supramarginal": (40,),
    "temporalpole": (38,),
    "transversetemporal": (41,),
}


def brodmann_labels(volume, white, pial, desikan):
    """The name of each vertex's area in one hemisphere."""
    middle = transform(MNI305_TO_MNI152, (white.points + pial.points) / 2)
    areas = _from_volume(volume, middle, white.triangles, desikan)
    _draw_central_areas(areas, white, middle, desikan)
    # The volume has no area 31, and its 23 runs on into the anterior cingulate.
    areas[(areas == 23) & (desikan == "precuneus")] = 31
    areas[(areas == 23) & (middle[:, 1] > -15)] = 24
    return np.array([f"BA{area}" if area else UNLABELLED for area in areas], object)


def _from_volume(volume, mni, triangles, desikan):
    """Each vertex takes the nearest of its region's areas, by distances smoothed on the surface."""
    data = np.asarray(volume.dataobj)
    mean = neighbour_mean(triangles)
    distance = np.full((len(mni), 48), np.inf)
    for area in {area for areas in AREAS_IN_REGION.values() for area in areas}:
        allowed = np.isin(desikan, [r for r, areas in AREAS_IN_REGION.items() if area in areas])
        voxels = transform(volume.affine, np.argwhere(data == area))
        reach = KDTree(voxels).query(mni)[0] if len(voxels) else np.zeros(len(mni))
        for _ in range(4):
            reach = (reach + mean @ reach) / 2
        distance[allowed, area] = reach[allowed]
    return distance.argmin(axis=1)


def _draw_central_areas(areas, white, mni, desikan):
    """Areas 6, 4, 3, 1 and 2 as strips along the central sulcus."""
    pairs = edges(white.triangles)
    lengths = np.linalg.norm(np.subtract(*white.points[pairs.T]), axis=1)
    graph = sparse.csr_array((lengths, tuple(pairs.T)), shape=(len(mni),) * 2)

    def distance_to(*regions):
        start = np.flatnonzero(np.isin(desikan, regions))
        return dijkstra(graph, directed=False, indices=start, min_only=True)

    def share(near, far):
        return near / np.maximum(near + far, 1e-9)

    _, y, z = mni.T
    front, back = desikan == "precentral", desikan == "postcentral"
    to_front, to_back = distance_to("precentral"), distance_to("postcentral")

    # Area 4 covers the crown near the midline, and sinks into the sulcus towards the operculum.
    forward = share(
        to_back, distance_to("superiorfrontal", "caudalmiddlefrontal", "parsopercularis")
    )
    areas[front & (forward < np.interp(z, [15, 30, 55, 72], [0.2, 0.33, 0.45, 0.6])) & (z > 15)] = 4

    backward = share(to_front, distance_to("supramarginal", "superiorparietal", "precuneus"))
    areas[back] = np.array([3, 1, 2])[np.digitize(backward[back], [0.47, 0.78])]
    areas[np.isin(desikan, ["supramarginal", "superiorparietal"]) & (to_back < 5) & (z > 30)] = 2
    areas[(back & (z < 20)) | (front & (z < 15) & (to_back < 8))] = 43

    # On the medial face no sulcus marks the borders, so they are planes.
    medial = desikan == "paracentral"
    areas[medial & (y > -20)] = 6
    areas[medial & (y < -38)] = 3
    areas[medial & (y < -30) & (z < 57 - (y + 38))] = 5
