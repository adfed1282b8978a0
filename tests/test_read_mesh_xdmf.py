"""XDMF as its specification allows it, and tags in a second file."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from gmsh_models import blocks
from test_read_mesh import check, volume

import cn_dolfinx as cn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
CELLS = (
    '<Topology TopologyType="Triangle"><DataItem Dimensions="2 3" NumberType="Int">0 1 2 0 2 3</DataItem></Topology>'
)
POINTS = '<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry>'
GRID = f"<Grid>{CELLS}{POINTS}</Grid>"


@pytest.mark.parametrize(
    "domain",
    [
        GRID,
        GRID.replace('"Triangle"', '"Triangle" BaseOffset="1"').replace("0 1 2 0 2 3", "1 2 3 1 3 4"),
        GRID.replace('"4 2"', '"8" Format="xml"').replace('GeometryType="XY"', 'Type="xy"'),
        GRID.replace('"XY"', '"X_Y"').replace(
            '"4 2">0 0 2 0 2 1 0 1', '"4">0 2 2 0</DataItem><DataItem Dimensions="4">0 0 1 1'
        ),
        f'<Grid GridType="Collection" CollectionType="Temporal">{GRID}{GRID}</Grid>',
        f'{POINTS}<Grid>{CELLS}<Geometry Reference="/Xdmf/Domain/Geometry[1]"/></Grid>',
    ],
    ids=["defaults", "offset", "flat", "columns", "series", "reference"],
)
def test_plain_xdmf(tmp_path, domain):
    (tmp_path / "a.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{domain}</Domain></Xdmf>')
    check(cn.read_mesh(SELF, tmp_path / "a.xdmf"), False, False)


def write(path, points, kind, cells, tags):
    cell_data = {"tag": [np.asarray(tags, dtype=np.int32)]}
    meshio.write_points_cells(path, points, {kind: cells}, cell_data=cell_data, compression=None)


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2])
def test_tags_in_a_second_file(shared_path, order):
    cells, facets, shuffled = (shared_path / f"{name}.xdmf" for name in ("cells", "facets", "shuffled"))
    if WORLD.rank == 0:
        source = meshio.gmsh.read(blocks(shared_path / "a.msh", order=order))
        points = np.full((2 * len(source.points) + 1, 2), 9.0)
        points[1::2] = source.points[:, :2]
        (line, edges), (triangle, faces) = sorted(source.cells_dict.items())
        tags = source.cell_data_dict["gmsh:physical"]
        write(cells, points, triangle, 2 * faces + 1, tags[triangle])
        write(facets, points, line, 2 * edges + 1, tags[line])
        write(shuffled, source.points, line, edges, tags[line])
        write(shared_path / "moved.xdmf", source.points + 0.01, line, edges, tags[line])
    for path in (facets, shuffled):
        check(data := cn.read_mesh(WORLD, cells, tags=path))
    mesh = cn.read_mesh(WORLD, cells).mesh
    assert mesh.geometry.x.max(initial=0) <= 2
    mesh.topology.create_connectivity(1, 2)
    with io.XDMFFile(WORLD, facets, "r") as file:
        check(data._replace(mesh=mesh, facet_tags=file.read_meshtags(mesh, name="Grid")))
    with io.XDMFFile(WORLD, shared_path / "again.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
    check(cn.read_mesh(WORLD, shared_path / "again.xdmf"), cells=False)
    with pytest.raises(ValueError, match="moved.xdmf.*no node of the mesh"):
        cn.read_mesh(WORLD, cells, tags=shared_path / "moved.xdmf")
    with pytest.raises(ValueError, match="no 2D or 3D cells.*pass it as `tags`"):
        cn.read_mesh(WORLD, facets, tags=facets)
    with pytest.raises(ValueError, match="Give the file of the cells first"):
        cn.read_mesh(WORLD, facets, tags=cells)


def test_tags_that_dolfinx_wrote_without_points(tmp_path):
    mesh = dmesh.create_rectangle(SELF, [(0, 0), (2, 1)], (4, 2))
    right = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 2))
    with io.XDMFFile(SELF, tmp_path / "cells.xdmf", "w") as file:
        file.write_mesh(mesh)
    with io.XDMFFile(SELF, tmp_path / "facets.xdmf", "w") as file:
        file.write_meshtags(dmesh.meshtags(mesh, 1, right, 7), mesh.geometry)
    data = cn.read_mesh(SELF, tmp_path / "cells.xdmf", tags=tmp_path / "facets.xdmf")
    assert volume(data.mesh) == pytest.approx(2)
    assert dmesh.compute_midpoints(data.mesh, 1, data.facet_tags.find(7))[:, 0].tolist() == [2, 2]
    with pytest.raises(ValueError, match="holds no tags"):
        cn.read_mesh(SELF, tmp_path / "cells.xdmf", tags=tmp_path / "cells.xdmf")
