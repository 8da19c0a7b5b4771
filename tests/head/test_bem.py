import numpy as np
import pytest
from head_support import three_sphere_errors

from tmsnet.head._bem.forward import mne_lead_field
from tmsnet.head._bem.solver import lead_field, scalp_transfer
from tmsnet.head._mesh import Mesh, Projector, icosphere


@pytest.mark.parametrize("conductivities", [(0.33, 0.0042, 0.33), (0.3, 0.05, 0.45)])
def test_matches_three_spheres(conductivities):
    """On 642 vertices a surface, a quarter of a real head's, so about four times its error."""
    shape, size = three_sphere_errors(3, conductivities, [0.01, 0.04, 0.06])
    assert shape.max() < 0.025
    assert size.max() < 0.07


def test_matches_mne_on_a_real_head_shape(template):
    coarse = icosphere(2).triangles
    surfaces = [Mesh(s.points[:162], coarse) for s in template.bem_surfaces().values()]
    electrodes = Projector(surfaces[2])(surfaces[2].points[:40] + 0.004).points
    sources = 0.85 * template.surface("white", "lh").points[:50]
    conductivities = 0.3, 0.006, 0.4
    ours = lead_field(surfaces, scalp_transfer(surfaces, conductivities), electrodes, sources)
    theirs = mne_lead_field(surfaces, conductivities, electrodes, sources)
    assert np.linalg.norm(ours - theirs) < 2e-4 * np.linalg.norm(theirs)
