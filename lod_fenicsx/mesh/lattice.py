"""The voxels that the fine cells of a box fill, for passing values from a mesh to a `Slab`."""

import numpy as np

from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.slab import Slab, planes_of_ranks
from lod_fenicsx.runtime.parallel import anywhere, largest

# A node may miss a voxel's corner by this share of a side, as in a mesh file with few digits.
_OFF_THE_CORNER = 1e-4


class Lattice:
    """Sends values on the fine mesh to flat arrays of a slab. Its methods are collective.

    Attributes:
        slab: The voxels. They are periodic if the mesh is.
        is_mesh: Whether the voxels are the fine cells themselves, and not cut into simplices.
    """

    def __init__(self, hierarchy: Hierarchy, slab: Slab) -> None:
        self._mesh, self.slab = hierarchy.mesh, slab
        self._element = hierarchy.element.scalar
        self.is_mesh = hierarchy.pattern.vertex_count == 2**slab.dim

    def on_voxels(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Give each voxel the values of one of its fine cells, (local cells, children, columns).

        Also return the largest relative difference between the fine cells of one voxel.
        """
        index = ((self._mesh.child_centres() - self._mesh.lower) // self.slab.widths).astype(int)
        is_inside = (index < self.slab.cells).all(axis=2)
        flat, entries, rows = self._send(index[is_inside], values[is_inside])
        if self.is_mesh:
            return flat, 0.0
        differences = np.abs(1.0 * flat[:, entries].T - rows).max(axis=1, initial=0)
        sizes = np.abs(rows).max(axis=1, initial=0) + differences
        return flat, largest(self.slab.comm, differences[sizes > 0] / sizes[sizes > 0])

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """Give the slab's nodes the element's nodal values, (local cells, nodes, columns)."""
        # The values need not be periodic, as G x + w is not.
        mesh, slab = self._mesh, self.slab.with_periodicity(False)
        if self._element.degree > 1:
            values = mesh.element.interpolate(self._element, values.mT).mT
        x = mesh.x[mesh.point_numbers(), : slab.dim]
        index = np.rint((x - mesh.lower) / slab.widths).astype(int)
        is_inside = (index <= slab.cells).all(axis=2)
        return slab.spread(self._send(index[is_inside], values[is_inside])[0])

    def _send(self, index: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Put rows at indices (x, y, z). Return flat arrays, and the entries and rows received."""
        slab, comm = self.slab, self.slab.comm
        bounds = planes_of_ranks(slab.cells[-1], comm.size)
        owners = np.searchsorted(bounds, index[:, -1].clip(max=slab.cells[-1] - 1), "right") - 1
        parts = comm.alltoall([(index[owners == k], rows[owners == k]) for k in range(comm.size)])
        index, rows = map(np.concatenate, zip(*parts, strict=True))
        index[:, -1] -= slab.planes.start
        entries = index @ slab.steps
        flat = slab.zeros(rows.shape[1], dtype=rows.dtype.type)
        flat[:, entries] = rows.T
        return flat, entries, rows


def lattice_of(hierarchy: Hierarchy) -> Lattice | None:
    """Return the lattice if all voxels are equal, and each fine cell has only corners of one."""
    pattern, size = hierarchy.pattern, hierarchy.upper - hierarchy.mesh.lower
    if pattern.dim == 1:
        return None
    widths = np.ptp(hierarchy.topology.plain.corners(slice(1))[0], axis=0) / pattern.refinement
    cells = np.rint(size / widths).astype(int).clip(min=1)
    places = (hierarchy.mesh.x[:, : pattern.dim] - hierarchy.mesh.lower) * (cells / size)
    is_off = bool((np.abs(places - places.round()) > _OFF_THE_CORNER).any())
    for axis in range(pattern.dim):
        index = places[:, axis].round().astype(np.int32)[hierarchy.mesh.x_dofs]
        is_off = is_off or bool((np.ptp(index, axis=1) != 1).any())
    if anywhere(hierarchy.comm, is_off):
        return None
    return Lattice(hierarchy, Slab(hierarchy.comm, cells.tolist(), size, bool(hierarchy.periodic)))
