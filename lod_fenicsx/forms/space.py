"""The fine finite element space, seen by coarse cells.

Inside the package a fine function is an array (local coarse cells, nodes), in which a node on
the skeleton appears once for each of its cells.
"""

from collections.abc import Sequence
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse.csgraph import connected_components

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.patch import Entities
from lod_fenicsx.kernels.products import CellMatrices, apply_elements, assemble_vectors
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import anywhere, largest, total


class FineSpace:
    """V_h with its Dirichlet conditions.

    Attributes:
        dofs: DOLFINx's local dof at each node of each local cell.
        fixed_nodes: Which of those a Dirichlet condition fixes.
        fixed_places: The same, as the indices of cells and of nodes.
        fixed_entities: Which coarse vertices, edges and faces it fixes whole, on all ranks.
        pinned_nodes: The other fixed nodes, such as those of a well or a small contact. The local
            problems keep their unknowns, but cut them off from the others.
        has_pinned: Whether any rank has such nodes.
    """

    def __init__(
        self, V: fem.FunctionSpace, hierarchy: Hierarchy, bcs: Sequence[fem.DirichletBC]
    ) -> None:
        _check(V, hierarchy, bcs)
        self.V, self.hierarchy, self.bcs = V, hierarchy, list(bcs)
        self.comm, self.pattern, self.topology = (
            hierarchy.comm,
            hierarchy.pattern,
            hierarchy.topology,
        )
        self.dofs = hierarchy.by_cell(V.dofmap.list)
        self._vector = la.vector(V.dofmap.index_map)
        self.fixed_nodes = self.marks(self.bcs) > 0
        self.fixed_places = np.nonzero(self.fixed_nodes)
        self.fixed_entities = self._find_fixed_entities()
        self.fixed_vertices = self.fixed_entities[: len(self.topology.points)]
        whole = self.fixed_entities[self.topology.entities[self.topology.owned]]
        whole = np.pad(whole, ((0, 0), (0, 1)))[:, self.pattern.node_slot]
        self.pinned_nodes = self.fixed_nodes & ~whole
        self.has_pinned = anywhere(self.comm, self.pinned_nodes.any())

    @cached_property
    def free_dof_count(self) -> int:
        """The fine unknowns that no condition fixes."""
        index_map, fixed = self.V.dofmap.index_map, np.unique(self.dofs[self.fixed_nodes])
        return index_map.size_global - self.comm.allreduce(
            int((fixed < index_map.size_local).sum())
        )

    @cached_property
    def floating_parts(self) -> np.ndarray:
        """Each coarse cell's connected part of the mesh, or -1 if a condition fixes that part."""
        topology = self.topology
        count, part = connected_components(topology.incidence.T @ topology.incidence)
        part = part[topology.cells[:, 0]]
        fixed = np.bincount(part[topology.owned], self.fixed_nodes.any(axis=1), count)
        return np.where(total(self.comm, fixed.astype(float))[part] == 0, part, -1)

    @cached_property
    def entities(self) -> Entities:
        """The coarse vertices, edges and faces, as the kernels take them."""
        topology, pattern = self.topology, self.pattern
        sizes = np.diff(pattern.slot_start)
        return Entities(
            topology.entities, topology.valence, self.fixed_entities, sizes, pattern.vertex_count
        )

    def zeros(self) -> np.ndarray:
        """The zero function."""
        return np.zeros(self.dofs.shape)

    def hats(self, cells: np.ndarray) -> np.ndarray:
        """The hat functions on local cells, but 0 at pinned nodes, (cells or 1, hats, nodes)."""
        hats, pinned = self.pattern.hats[None], self.pinned_nodes[cells]
        return hats * ~pinned[:, None] if pinned.any() else hats

    def prolong(self, vertex_values: np.ndarray) -> np.ndarray:
        """The combination of those hat functions."""
        return np.where(self.pinned_nodes, 0.0, self.hierarchy.prolong(vertex_values))

    def read(self, function: fem.Function, name: str = "u") -> np.ndarray:
        """A scalar DOLFINx function on the fine mesh, interpolated if it has another space."""
        if not isinstance(function, fem.Function) or function.ufl_shape != ():
            raise InputError(f"{name} must be a scalar Function, not {function!r}.")
        if function.function_space.mesh._cpp_object is not self.V.mesh._cpp_object:
            raise InputError(f"{name} must live on meshes.fine.")
        if function.function_space is not self.V:
            given, function = function, fem.Function(self.V)
            function.interpolate(given)
        if anywhere(self.comm, not np.isfinite(function.x.array).all()):
            raise InputError(f"{name} has values that are NaN or infinite.")
        self._vector.array[:] = function.x.array
        return self._read_owned()

    def write(self, values: np.ndarray, function: fem.Function | None = None) -> fem.Function:
        """Into a DOLFINx function, by default a new one."""
        function = fem.Function(self.V) if function is None else function
        function.x.array[self.dofs] = values
        function.x.scatter_forward()
        return function

    def marks(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """How many of the conditions fix each node."""
        self._vector.array[:] = 0
        for bc in bcs:
            self._vector.array[bc.dof_indices()[0]] += 1
        return self._read_owned()

    def fixed_values(self) -> np.ndarray:
        """The current Dirichlet values at `fixed_places`. Later conditions win."""
        for bc in self.bcs:
            bc.set(self._vector.array)
        self._vector.scatter_forward()
        values = self._vector.array[self.dofs[self.fixed_places]]
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise InputError("The Dirichlet data has values that are NaN or infinite.")
        return values

    def boundary_values(self) -> np.ndarray:
        """Those values as a function that is zero at the other nodes."""
        values = self.zeros()
        values[self.fixed_places] = self.fixed_values()
        return values

    def vectors(
        self,
        form: CellForm,
        functions: Values,
        values: Values | None = None,
        only: str | None = None,
    ) -> np.ndarray:
        """A linear form on each local cell, not summed across cells.

        Args:
            functions: Fine functions that stand in for some of its coefficients.
            values: Replace other data, as in `CellForm.elements`.
        """
        out = np.empty(self.dofs.shape)
        for cells in self.hierarchy.chunks():
            given = {**(values or {}), **{key: f[cells] for key, f in functions.items()}}
            out[cells] = self.assemble(form.elements(cells, given, only))
        return out

    def middle_value(self) -> float:
        """Halfway between the least and the largest Dirichlet value, or 0 if there is none."""
        values = self.fixed_values()
        top, bottom = largest(self.comm, values), -largest(self.comm, -values)
        return (top + bottom) / 2 if top >= bottom else 0.0

    def vertex_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (local cells, vertices) at every coarse vertex, on all ranks."""
        sums = np.bincount(
            self.hierarchy.vertices.ravel(), values.ravel(), len(self.fixed_vertices)
        )
        return total(self.comm, sums.astype(float))

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """A function's values at all coarse vertices."""
        sums = self.vertex_sums(values[:, : self.pattern.vertex_count])
        return sums / self.topology.valence[: len(sums)]

    def at_fixed_vertices(self, values: np.ndarray) -> np.ndarray:
        """A function's values at the fixed coarse vertices, and zero at the others."""
        return np.where(self.fixed_vertices, self.at_vertices(values), 0.0)

    def assemble(self, elements: np.ndarray) -> np.ndarray:
        """Sum element vectors on the nodes of their coarse cell."""
        return assemble_vectors(elements, self.pattern.children, self.pattern.node_count)

    def matrices(self, elements: np.ndarray) -> CellMatrices:
        """Element matrices with the nodes that they belong to."""
        return CellMatrices(elements, self.pattern.children, self.pattern.node_count)

    def apply(self, elements: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Element matrices times (cells or 1, count, nodes) vectors."""
        work = aligned(2 * self.pattern.node_count * (vectors.shape[1] + LANES))
        return apply_elements(self.matrices(elements), np.ascontiguousarray(vectors), work)

    @cached_property
    def laplacian(self) -> CellForm:
        """∫ ∇w·∇v. Collective at first use."""
        w, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        return CellForm(ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=2), self.hierarchy)

    def squared_seminorms(self, *functions: np.ndarray) -> np.ndarray:
        """|f|₁² on each local cell, (functions, cells)."""
        laplacian, out = self.laplacian, np.zeros((len(functions), len(self.dofs)))
        for cells in self.hierarchy.chunks():
            # A constant has no gradient. Subtracting one keeps a function with a large offset from
            # losing digits.
            vectors = np.stack([f[cells] - f[cells, :1] for f in functions], axis=1)
            products = self.apply(laplacian.elements(cells), vectors)
            out[:, cells] = np.einsum("cfn,cfn->fc", vectors, products)
        return np.maximum(out, 0)

    def seminorms(self, *functions: np.ndarray) -> np.ndarray:
        """|f|₁ of each function."""
        return np.sqrt(total(self.comm, self.squared_seminorms(*functions).sum(axis=1)))

    def rounding_seminorm(self, function: np.ndarray) -> float:
        """The seminorm below which a function of this size is constant up to rounding."""
        extent = np.ptp(self.topology.points, axis=0)
        height = max(largest(self.comm, function), largest(self.comm, -function.min(initial=0)))
        return 1e-11 * height * np.sqrt(extent.prod()) / extent.min()

    def l2_norms(self, *functions: np.ndarray) -> np.ndarray:
        """‖f‖₀ of each function."""
        rule, sums = self.hierarchy.quadrature, np.zeros(len(functions))
        for cells in self.hierarchy.chunks():
            weights = rule.determinants(cells) * rule.weights
            for k, function in enumerate(functions):
                at_children = function[cells][:, self.pattern.children]
                at_points = np.tensordot(at_children, rule.shapes, (2, 1))
                sums[k] += (at_points**2 * weights).sum()
        return np.sqrt(total(self.comm, sums))

    def _read_owned(self) -> np.ndarray:
        self._vector.scatter_forward()
        return self._vector.array[self.dofs]

    def _find_fixed_entities(self) -> np.ndarray:
        """The coarse entities that have nodes, and are fixed together with their own boundary."""
        pattern, topology = self.pattern, self.topology
        entities = topology.entities[topology.owned]
        fixed = np.zeros(entities.shape, bool)
        for slot in np.flatnonzero(np.diff(pattern.slot_start[:-1])):
            closure = ~np.delete(pattern.hats, pattern.slots[slot], axis=0).any(axis=0)
            fixed[:, slot] = self.fixed_nodes[:, closure].all(axis=1)
        counts = np.bincount(entities[fixed], minlength=len(topology.valence))
        return total(self.comm, counts) > 0


def _check(V: fem.FunctionSpace, hierarchy: Hierarchy, bcs: Sequence[fem.DirichletBC]) -> None:
    if V.mesh._cpp_object is not hierarchy.fine._cpp_object:
        raise InputError("u must live on meshes.fine, but its function space has another mesh.")
    element = V.ufl_element()
    if (
        element.is_mixed
        or element.reference_value_shape != ()
        or element.element_family != basix.ElementFamily.P
        or element.degree != 1
        or element.discontinuous
        or V.component()
    ):
        raise InputError(
            f'The element of u is not supported: {element}. Use the scalar ("Lagrange", 1).'
        )
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold DOLFINx DirichletBCs, not {type(bc).__name__}.")
        if not V._cpp_object.contains(bc._cpp_object.function_space):
            raise InputError("A condition in bcs belongs to another function space than u.")
