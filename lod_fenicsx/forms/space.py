"""The fine finite element space V_h, with its Dirichlet conditions and inactive cells."""

import math
import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.composition import Composition
from lod_fenicsx.forms.dirichlet import Dirichlet
from lod_fenicsx.forms.dofs import FineDofs
from lod_fenicsx.forms.motions import Motions
from lod_fenicsx.forms.norms import Norms, apply_matrices
from lod_fenicsx.kernels.products import CellMatrices, assemble_vectors
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import largest


class FineSpace(FineDofs):
    """The fine space V_h. Building it is collective.

    Attributes:
        composition: The fields of u. By default u is one field.
        inactive_nodes: The nodes that no active cell has, unless all cells are active. Their values
            mean nothing.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        hierarchy: Hierarchy,
        bcs: Sequence[fem.DirichletBC],
        composition: Composition | None = None,
    ) -> None:
        super().__init__(V, hierarchy)
        self.composition = composition or Composition.single(self.components, self.pattern.dim)
        self.inactive_nodes = None if hierarchy.active is None else self._outside(hierarchy.active)
        # A cycle of references would keep the mesh and its communicators until a collection.
        self.fixed = Dirichlet(weakref.proxy(self), bcs, self._vector)
        self.norms = Norms(weakref.proxy(self))

    def free_dof_count(self) -> int:
        """Count the fine unknowns that are neither fixed nor inactive. Collective."""
        others = self.fixed.nodes | self.repeated_nodes()
        others |= False if self.inactive_nodes is None else self.inactive_nodes
        owned, count = self.dof_counts
        return count - self.comm.allreduce(int((np.unique(self.dofs[others]) < owned).sum()))

    @cached_property
    def motions(self) -> Motions:
        """The constants and rigid motions. Collective at first use."""
        return self.motions_with(self.composition.rotations)

    def motions_with(self, slopes: np.ndarray) -> Motions:
        """Return the constants and the linear motions with these gradients. Collective."""
        holding = self.fixed.indices
        if self.inactive_nodes is not None:
            holding = np.nonzero(self.fixed.nodes & ~self.inactive_nodes)
        return Motions(self.hierarchy, holding, self.composition, slopes)

    def by_field(self, function: np.ndarray) -> list[np.ndarray]:
        """Return the part of a function in each field. The function may be batched."""
        if not self.composition.has_several:
            return [function]
        shape = (-1,) + (1,) * (function.ndim - 2)
        return [function * self.constant(mask).reshape(shape) for mask in self.composition.masks]

    def vectors(
        self,
        form: CellForm,
        functions: Values,
        values: Values | None = None,
        only: str | None = None,
    ) -> np.ndarray:
        """Evaluate a linear form on each local cell, without summing across cells.

        Args:
            functions: Fine functions that stand in for some of the form's coefficients.
            values: Replace other data, as in `CellForm.elements`.
        """
        out = np.empty(self.dofs.shape)
        for cells in self.hierarchy.chunks():
            rows = slice(cells[0], cells[-1] + 1)
            given = {**(values or {}), **{key: f[rows] for key, f in functions.items()}}
            out[rows] = self.assemble(form.elements(cells, given, only))
        return out

    def assemble(self, elements: np.ndarray) -> np.ndarray:
        """Sum element vectors on the nodes of their coarse cell."""
        return assemble_vectors(elements, self.element.dofmap, self.element.node_count)

    def matrices(self, elements: np.ndarray) -> CellMatrices:
        """Pair element matrices with their nodes."""
        return CellMatrices(elements, self.element.dofmap, self.element.node_count)

    def apply(self, elements: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Multiply element matrices with (cells or 1, count, nodes) vectors."""
        return apply_matrices(self.matrices(elements), vectors)

    def gradients(self, function: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return ∇u at the centres of local cells' children, (cells, children, components, dim)."""
        dofmap = self.element.scalar.dofmap
        x = self.hierarchy.nodes(cells, is_relative=True)[:, dofmap]
        u = self.by_node(function[cells])[:, dofmap]
        slopes = self.hierarchy.mesh.rule_for(self.element).slopes
        return np.linalg.solve(slopes @ x, slopes @ u).swapaxes(2, 3)

    def value_range(self, function: np.ndarray) -> tuple[list[float], list[float]]:
        """Return the least and the largest value of each component on the active nodes."""
        values = self.by_node(function)
        if self.inactive_nodes is not None:
            values = values[~self.by_node(self.inactive_nodes)[:, :, 0]]
        each = [values[..., c] for c in range(self.components)]
        return [0.0 - largest(self.comm, -v) for v in each], [largest(self.comm, v) for v in each]

    def filled(self, function: np.ndarray) -> np.ndarray:
        """Return a function for users, with the mean of nearby values at the inactive nodes."""
        if self.inactive_nodes is None:
            return function
        means = self.prolong(self._star_means(function, ~self.inactive_nodes))
        return np.where(self.inactive_nodes & ~self.fixed.nodes, means, function)

    def at_vertices(self, function: np.ndarray) -> np.ndarray:
        """Return a function's values at all coarse vertices. Inactive ones get a nearby mean."""
        values = self.vertex_values(function)
        if self.inactive_nodes is None:
            return values
        is_inactive = self.vertex_values(self.inactive_nodes & ~self.fixed.nodes) > 0
        means = self._star_means(function, ~self.inactive_nodes)
        return np.where(is_inactive & ~self.fixed.vertices, means, values)

    def _star_means(self, function: np.ndarray, is_active: np.ndarray) -> np.ndarray:
        """Return at each vertex a weighted mean over the active nodes of its star, if any."""
        sums = self.topology.vertex_sums((function * is_active) @ self.element.hats.T)
        sizes = self.topology.vertex_sums(is_active @ self.element.hats.T)
        whole = [a.reshape(-1, self.components).sum(axis=0) for a in (sums, sizes)]
        means = np.resize(whole[0] / whole[1].clip(min=1e-300), len(sums))
        return np.divide(sums, sizes, out=means, where=sizes > 0)

    def _outside(self, active: np.ndarray) -> np.ndarray:
        """Mark the nodes that none of these fine cells has."""
        scalar = self.element.scalar
        is_used = np.zeros((len(active), scalar.node_count), bool)
        cells, children = np.nonzero(active)
        for column in scalar.dofmap.T:
            is_used[cells, column[children]] = True
        return ~self.in_all_cells(is_used.repeat(self.components, axis=1))


def check_space(V: fem.FunctionSpace, hierarchy: Hierarchy, bcs: Sequence[Any]) -> None:
    """Refuse a user's space that the solvers do not take, and conditions of another space."""
    if V.mesh._cpp_object is not hierarchy.mesh.fine._cpp_object:
        raise InputError("u must live on meshes.fine, but its function space has another mesh.")
    if (fault := _element_fault(V)) is not None:
        raise InputError(f"The element of u is not supported, since it {fault}")
    if V.ufl_element().degree < hierarchy.mesh.element.degree:
        raise InputError(
            "Fine cells with geometry_degree = 2 need u of degree 2. For degree 1, leave it out."
        )
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold DOLFINx DirichletBCs, not {type(bc).__name__}.")
        if not V._cpp_object.contains(bc._cpp_object.function_space):
            raise InputError("A condition in bcs belongs to another function space than u.")


def _element_fault(V: fem.FunctionSpace) -> str | None:
    """Say what is wrong with an element, and name the nearest element that works."""
    element, size = V.ufl_element(), math.prod(V.value_shape)
    if element.is_mixed:
        return (
            f'is mixed. Put all fields into one vector in ("Lagrange", 1, ({size},)), and take '
            "them from it as u[0] or ufl.as_vector([u[0], u[1]]). Their conditions go on V.sub(i). "
            "A saddle point, as in Stokes flow or mixed Poisson, needs its primal form."
        )
    if V.component():
        return "is part of another. Collapse the subspace first."
    if element.element_family != basix.ElementFamily.P or element.discontinuous:
        kind = "discontinuous" if element.discontinuous else f"of the family {element.family_name}"
        return f'is {kind}. Use ("Lagrange", 1), and get the flux from conservative_flux().'
    if element.degree > 2:
        return f'has degree {element.degree}. Use ("Lagrange", 2), or ("Lagrange", 2, (n,)).'
    if element.lagrange_variant.name not in ("unset", "equispaced", "gll_warped", "gll_isaac"):
        return f'has the variant {element.lagrange_variant.name}. Use ("Lagrange", 2).'
    if len(V.value_shape) > 1 or element.block_size != size:
        return 'is a tensor. Put its entries into a vector in ("Lagrange", 1, (n,)).'
    return None
