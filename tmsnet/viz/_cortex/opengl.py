"""Find out whether VTK can draw here.

Without OpenGL, VTK ends the process with a segmentation fault and no exception, so the question
is put to a subprocess, once.
"""

import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

REMEDY = (
    "Install libosmesa6 or libegl1 (Debian, Ubuntu), mesa-libOSMesa or mesa-libEGL (Fedora, "
    "Red Hat), or mesalib (conda-forge)."
)

_TIMEOUT_S = 120
_PROBE = """
import sys
if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkCommonCore import vtkUnsignedCharArray
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window, renderer, pixel = vtkRenderWindow(), vtkRenderer(), vtkUnsignedCharArray()
window.SetOffScreenRendering(True)
window.SetSize(16, 16)
renderer.SetBackground(1, 0, 1)
window.AddRenderer(renderer)
window.Render()
window.GetPixelData(8, 8, 8, 8, 0, pixel, 0)
sys.exit(pixel.GetTuple3(0) != (255, 0, 255))
"""


def _draws_a_pixel() -> bool:
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_S,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return False
    return probe.returncode == 0


@cache
def start_probe() -> Future[bool]:
    """Start the test in the background, so that other figures can be drawn meanwhile."""
    executor = ThreadPoolExecutor(1)
    answer = executor.submit(_draws_a_pixel)
    executor.shutdown(wait=False)
    return answer


def has_opengl() -> bool:
    """Whether pyvista can render on this machine, on or off screen.

    Returns
    -------
    bool
        The outcome of a test in a subprocess, which runs once and is remembered.
    """
    return start_probe().result()
