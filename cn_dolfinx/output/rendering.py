"""Whether this machine can render."""

import functools
import os
import subprocess
import sys

REMEDY = (
    "VTK finds no working OpenGL. Install EGL (on Debian and Ubuntu: `apt-get install libegl1 libgl1-mesa-dri`) "
    "or OSMesa (`apt-get install libosmesa6`); no display is needed."
)

_PROBE = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
print(window.GetClassName())
raise SystemExit(not window.SupportsOpenGL())
"""


@functools.cache
def can_render() -> bool:
    """Try it once, in another process, as VTK ends the process in which it finds no OpenGL."""
    try:
        probe = subprocess.run(
            [sys.executable, "-c", _PROBE], stdin=subprocess.DEVNULL, capture_output=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    for window in ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow"):
        if probe.returncode == 0 and window.encode() in probe.stdout:
            # Otherwise VTK first looks for an X server, and prints a warning that there is none.
            os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)
    return probe.returncode == 0
