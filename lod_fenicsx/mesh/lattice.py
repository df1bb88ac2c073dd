"""The voxels that the fine cells of a box fill, for passing values from a mesh to a `Slab`."""

import numpy as np

from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.slab import Slab, planes_of_ranks
from lod_fenicsx.runtime.parallel import anywhere, largest

# A node may miss a voxel's corner by this share of a side, as in a mesh file with few digits.
_OFF_THE_CORNER = 1e-4


class Lattice:
    """Its methods are collective. The arrays that they give are flat ones of the slab.

    Attributes:
        slab: One that is not periodic.
        is_mesh: Whether the voxels are the fine cells themselves, and not cut into simplices.
    """

    def __init__(self, hierarchy: Hierarchy, slab: Slab) -> None:
        self._hierarchy, self.slab = hierarchy, slab
        self.is_mesh = hierarchy.pattern.vertex_count == 2**slab.dim

    def on_voxels(self, values: np.ndarray) -> np.ndarray:
        """From (local cells, children, columns). A voxel takes the values of one of its cells."""
        return self._sent(*self._by_voxel(values))[0]

    def spread_in_voxels(self, values: np.ndarray) -> float:
        """By what share of their values the cells of one voxel differ at most."""
        flat, entries, rows = self._sent(*self._by_voxel(values))
        differences = np.abs(flat[:, entries].T - rows).max(axis=1, initial=0)
        sizes = np.abs(rows).max(axis=1, initial=0) + differences
        return largest(self.slab.comm, differences[sizes > 0] / sizes[sizes > 0])

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """From (local cells, nodes, columns)."""
        hierarchy, slab = self._hierarchy, self.slab
        x = hierarchy.mesh.x[hierarchy.mesh.point_numbers(), : slab.dim]
        index = np.rint((x - hierarchy.mesh.lower) / slab.widths).astype(int)
        is_inside = (index <= slab.cells).all(axis=2)
        return slab.spread(self._sent(index[is_inside], values[is_inside])[0])

    def _by_voxel(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hierarchy, slab = self._hierarchy, self.slab
        index = ((hierarchy.mesh.child_centres() - hierarchy.mesh.lower) // slab.widths).astype(int)
        is_inside = (index < slab.cells).all(axis=2)
        return index[is_inside], values[is_inside]

    def _sent(self, index: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The flat arrays with the rows at these places, and the entries and rows received."""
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
    """None unless each fine cell has only corners of one voxel, and all voxels are equal."""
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
    return Lattice(hierarchy, Slab(hierarchy.comm, cells.tolist(), size, is_periodic=False))
