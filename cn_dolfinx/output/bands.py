"""The faces that show a field which lives on the boundary: bands along lines, and the loaded part of a skin."""

import numpy as np
import pyvista
from scipy.spatial import KDTree

_SAME_PLACE = 1e-3  # of the band's width; well under a pixel, and above the error of VTK's single precision


def loaded_part(skin: pyvista.DataSet, least: float) -> pyvista.DataSet | None:
    """The part on which the size of the field exceeds ``least``, if there is one."""
    is_loaded = abs(skin["value"]) > least
    if not is_loaded.any():
        return None
    pieces = skin.extract_points(is_loaded)
    pieces.point_data["size"] = abs(pieces["value"])
    return pieces.clip_scalar(scalars="size", value=least, invert=False)


def band(segments: np.ndarray, least: float, towards: np.ndarray, width: float) -> pyvista.PolyData | None:
    """A ribbon that faces the camera, on the left of the loaded segments, if there are any.

    Args:
        segments: The position and the value at both ends, ``(segments, 2, 4)``.
        least: A segment is loaded if the size of the field exceeds this.
        towards: The unit vector towards the camera.
        width: That of the ribbon.
    """
    normals = np.cross(towards, segments[:, 1, :3] - segments[:, 0, :3])
    lengths = np.linalg.norm(normals, axis=1)
    kept = (abs(segments[:, :, 3]) > least).any(axis=1) & (lengths > 0)
    if not kept.any():
        return None
    ends = segments[kept].reshape(-1, 4)
    offsets = np.pad(normals[kept] * (width / lengths[kept, None]), ((0, 0), (0, 1))).repeat(2, axis=0)
    # Two triangles fill a segment, and one the wedge where two meet that are not the two sides of a contact.
    far, start = len(ends), np.arange(0, len(ends), 2)
    pairs = KDTree(ends[:, :3]).query_pairs(_SAME_PLACE * width, output_type="ndarray")
    one, other = pairs[np.vecdot(offsets[pairs[:, 0]], offsets[pairs[:, 1]]) > 0].T
    triangles = [
        (start, start + 1, start + 1 + far),
        (start, start + 1 + far, start + far),
        (one, one + far, other + far),
    ]
    points = np.concatenate([ends, ends + offsets])
    ribbon = pyvista.PolyData.from_regular_faces(points[:, :3].copy(), np.concatenate(triangles, axis=1).T)
    ribbon.point_data["value"] = points[:, 3]
    return ribbon
