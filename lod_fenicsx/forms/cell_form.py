"""A compiled form, evaluated on one coarse cell at a time.

The method needs vectors and matrices that are *not* summed across coarse cells, which DOLFINx's
assemblers do not offer. So FFCx's kernels are called through their UFCx interface.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from lod_fenicsx.forms.domains import integration_domain
from lod_fenicsx.forms.quadrature import one_rule_per_kernel
from lod_fenicsx.forms.vectorize import vector_kernel
from lod_fenicsx.kernels.tabulate import (
    CellGeometry,
    Coefficient,
    Data,
    IntegrationDomain,
    gather,
    tabulate,
)
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import anywhere

#: Arrays that stand in for coefficients and constants. A coefficient's is laid out as its
#: `x.array`, or for a function of the hierarchy's element as (the evaluated cells, nodes).
Values = Mapping[Any, np.ndarray]

#: From this many fine cells of degree 1 on, a second compilation for SIMD pays.
VECTORIZE_FROM = 50_000

#: The kind of each supported type of integral. A point, such as a well, counts as a boundary: what
#: enters there is concentrated, and gets a corrector in the same way.
KINDS = {"cell": "cell", "exterior_facet": "boundary", "vertex": "boundary"}

# A group of ranks waits this long for another group that compiles the same form. FFCx waits 10 s.
_SHARED_COMPILE_SECONDS = 120
# The types of integrals in the order of UFCx.
_UFCX_TYPES = ("cell", "exterior_facet", "interior_facet", "vertex")
_compiled_forms: dict[tuple[str, str, int], tuple[Any, Any]] = {}


@dataclass(frozen=True)
class CompilerOptions:
    """The two kinds of options that `dolfinx.fem.form` takes."""

    form_compiler_options: dict | None = None
    jit_options: dict | None = None


@dataclass(frozen=True)
class Integral:
    """One compiled integral, as a scalar kernel and perhaps as a SIMD one."""

    kind: str
    address: int
    in_lanes: Callable[..., None] | None
    domain: IntegrationDomain

    def add_in_lanes(
        self,
        out: np.ndarray,
        sources: list[Coefficient],
        constants: np.ndarray,
        geometry: CellGeometry,
    ) -> None:
        """Add the integral to `out[cell, child]` by the SIMD kernel."""
        assert self.in_lanes is not None
        tables = [np.array([_address(s[j]) for s in sources], np.uintp) for j in range(4)]
        arguments = out, constants, *geometry, *self.domain, *tables
        self.in_lanes(*out.shape[:2], *map(_address, arguments))


class CellForm:
    """A linear or bilinear form over Lagrange elements on the fine mesh. Collective."""

    def __init__(
        self, form: ufl.Form, hierarchy: Hierarchy, options: CompilerOptions | None = None
    ) -> None:
        self.hierarchy = hierarchy
        apart, self._origins = one_rule_per_kernel(form)
        ufcx, self._module = _compiled(apart, hierarchy.comm, options or CompilerOptions())
        self.shape = tuple(argument.ufl_element().dim for argument in form.arguments())
        positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
        self.coefficients = [form.coefficients()[i] for i in positions]
        self.constants = list(form.constants())
        # DOLFINx makes a new view at each access, which takes longer than a small form does.
        self._arrays = [c.x.array for c in self.coefficients]
        self._numbers = [np.asarray(c.value) for c in self.constants]
        spaces = [c.function_space for c in self.coefficients]
        self._dofmaps = [(space.dofmap.list, space.dofmap.bs) for space in spaces]
        self._columns = np.cumsum([0] + [dofs.shape[1] * block for dofs, block in self._dofmaps])
        self.width = int(self._columns[-1])
        self._oriented = [space.element.needs_dof_transformations for space in spaces]
        if any(self._oriented):
            hierarchy.mesh.fine.topology.create_entity_permutations()
        self.integrals = [
            self._integral(form, integral_type, ufcx, j)
            for i, integral_type in enumerate(_UFCX_TYPES)
            for j in range(ufcx.form_integral_offsets[i], ufcx.form_integral_offsets[i + 1])
        ]

    def has(self, kind: str) -> bool:
        """Whether there is a "cell" or a "boundary" integral."""
        return any(integral.kind == kind for integral in self.integrals)

    def boundary_cells(self) -> np.ndarray:
        """Return the local cells that have a part of a boundary integral."""
        counts = [np.diff(i.domain.first) for i in self.integrals if i.kind == "boundary"]
        return np.flatnonzero(np.sum(counts, axis=0))

    def reads(self, coefficient: Any) -> bool:
        """Whether the form depends on a Function."""
        return any(known is coefficient for known in self.coefficients)

    def current_values(self) -> dict[Any, np.ndarray]:
        """Return the arrays that the form reads, without copying them."""
        keys = self.coefficients + self.constants
        return dict(zip(keys, self._arrays + self._numbers, strict=True))

    def elements(
        self, cells: np.ndarray, values: Values | None = None, only: str | None = None
    ) -> np.ndarray:
        """Return the element tensors of local cells' children, (cells, children, dofs[, dofs]).

        Args:
            values: Replace the current values.
            only: The one kind of integral to evaluate.
        """
        arrays = _replaced(self.coefficients, self._arrays, values)
        hierarchy, children = self.hierarchy, self.hierarchy.pattern.child_count
        cells = np.ascontiguousarray(cells, np.int64)
        sources = [self._source(k, array, cells) for k, array in enumerate(arrays)]
        constants = self.constant_values(values)
        out, w = np.zeros((len(cells), children, math.prod(self.shape))), None
        geometry = hierarchy.mesh.geometry(cells)
        for integral in self.integrals:
            if only not in (None, integral.kind):
                continue
            first = integral.domain.first
            if integral.in_lanes is not None:
                integral.add_in_lanes(out, sources, constants, geometry)
            elif w is not None or len(first) == 0 or (first[cells + 1] > first[cells]).any():
                w = self._packed(sources, cells) if w is None else w
                tabulate(integral.address, out, Data(w, constants), geometry, integral.domain)
        if hierarchy.active is not None:
            out[~hierarchy.active[cells]] = 0.0
        return out.reshape(len(cells), children, *self.shape)

    def constant_values(self, values: Values | None = None) -> np.ndarray:
        """Return all constants as UFCx kernels take them. `values` replace the current values."""
        numbers = _replaced(self.constants, self._numbers, values)
        return np.concatenate(numbers, axis=None, dtype=float) if numbers else np.zeros(0)

    def packed(self, cells: np.ndarray) -> np.ndarray:
        """Return all coefficients on the children of local cells, as UFCx kernels take them."""
        sources = [self._source(k, array, cells) for k, array in enumerate(self._arrays)]
        return self._packed(sources, cells)

    def columns_of(self, coefficient: Any) -> slice | None:
        """Return the columns of a Function in `packed`, if the form reads that Function."""
        found = (k for k, known in enumerate(self.coefficients) if known is coefficient)
        return next((slice(*self._columns[k : k + 2]) for k in found), None)

    def _source(self, k: int, array: np.ndarray, cells: np.ndarray) -> Coefficient:
        """Describe where the values of coefficient k on these cells stand in `array`."""
        pattern, zero = self.hierarchy.pattern, np.zeros(len(cells), np.int64)
        if array.ndim == 2:
            starts = np.arange(len(cells)) * array.shape[1]
            return Coefficient(array.ravel(), self.hierarchy.element.scalar.dofmap, zero, starts)
        return Coefficient(array, self._dofmaps[k][0], cells * pattern.child_count, zero)

    def _packed(self, sources: list[Coefficient], cells: np.ndarray) -> np.ndarray:
        children = self.hierarchy.pattern.child_count
        w = np.empty((len(cells), children, self.width))
        for k, source in enumerate(sources):
            gather(w, self._columns[k], self._dofmaps[k][1], source)
            if self._oriented[k]:
                orientation = self.hierarchy.mesh.fine.topology.get_cell_permutation_info()
                orientation = orientation.reshape(-1, children)[cells].ravel()
                part = w[:, :, self._columns[k] : self._columns[k + 1]]
                orient(self.coefficients[k].function_space, part, orientation)
        return w

    def _integral(self, form: ufl.Form, integral_type: str, ufcx: Any, position: int) -> Integral:
        function = ufcx.form_integrals[position].tabulate_tensor_float64
        address = int(self._module.ffi.cast("uintptr_t", function))
        in_lanes = self._vectorized(position) if integral_type == "cell" else None
        subdomain = ufcx.form_integral_ids[position]
        subdomain = self._origins.get(subdomain, subdomain)
        domain = integration_domain(form, integral_type, subdomain, self.hierarchy)
        return Integral(KINDS[integral_type], address, in_lanes, domain)

    def _vectorized(self, position: int) -> Callable[..., None] | None:
        comm, pattern = self.hierarchy.comm, self.hierarchy.pattern
        # A matrix takes a product for each row, column and point, and all grow with the nodes.
        weight = (len(self.hierarchy.element.points) / pattern.vertex_count) ** 3
        size = weight * len(self.hierarchy.topology.cells) * pattern.child_count
        if size < VECTORIZE_FROM or any(self._oriented):
            return None
        reads = tuple(
            (int(column), dofs.shape[1], block)
            for column, (dofs, block) in zip(self._columns, self._dofmaps, strict=False)
        )
        shape = self.width, self.hierarchy.mesh.x_dofs.shape[1], pattern.dim, math.prod(self.shape)
        compiled = partial(vector_kernel, Path(self._module.__file__), position, reads, shape)
        # Rank 0 compiles first, so that the other ranks find the library in the cache.
        return compiled() if comm.bcast(comm.rank == 0 and compiled() is not None) else None


class FrozenData:
    """A copy of the coefficients and constants of a form, all but u."""

    def __init__(self, form: CellForm, u: Any, with_constants: bool = True) -> None:
        self._form = form
        self.values = {
            key: value.copy()
            for key, value in form.current_values().items()
            if key is not u and (with_constants or form.reads(key))
        }

    def restored(self) -> AbstractContextManager[None]:
        """Give the Functions and Constants these values for a while."""
        return temporarily(self.values)

    def is_current(self, slack: float = 0.0) -> bool:
        """Whether the form still has these values, up to a relative `slack` in each. Collective."""
        now = self._form.current_values()
        same = all(
            np.array_equal(now[key], value) or (slack and np.allclose(now[key], value, slack, 0.0))
            for key, value in self.values.items()
        )
        return not anywhere(self._form.hierarchy.comm, not same)


def array_of(terminal: Any) -> np.ndarray:
    """Return the values of a Function or a Constant, or of their C++ objects, without a copy."""
    return terminal.x.array if hasattr(terminal, "x") else np.asarray(terminal.value)


def shares_values(one: Any, other: Any) -> bool:
    """Whether two Functions or Constants, or their C++ objects, have one and the same array."""
    first, second = (getattr(terminal, "_cpp_object", terminal) for terminal in (one, other))
    return getattr(first, "x", first) is getattr(second, "x", second)


@contextmanager
def temporarily(values: Values) -> Iterator[None]:
    """Give some Functions and Constants other values for a while."""
    arrays = [(array_of(terminal), value) for terminal, value in values.items()]
    changed = [(now, now.copy(), new) for now, new in arrays if not np.array_equal(now, new)]
    try:
        for now, _, new in changed:
            now[...] = new
        yield
    finally:
        for now, old, _ in changed:
            now[...] = old


def _compiled(form: ufl.Form, comm: MPI.Comm, options: CompilerOptions) -> tuple[Any, Any]:
    """Return FFCx's form and its module. Collective.

    Loading a form from FFCx's cache lists that whole folder, so each form is loaded only once.
    """
    # With the communicator in the key, either all of its ranks know a form or none does.
    key = form.signature(), repr((options, jit.get_options())), comm.py2f()
    if key not in _compiled_forms:
        settings = {**(options.form_compiler_options or {}), "scalar_type": np.float64}
        own = options.jit_options or {}
        if comm.size < MPI.COMM_WORLD.size:
            own = {"timeout": max(_SHARED_COMPILE_SECONDS, jit.get_options()["timeout"]), **own}
        _compiled_forms[key] = jit.ffcx_jit(comm, form, settings, own)[:2]
    return _compiled_forms[key]


def _replaced(keys: list[Any], arrays: list[np.ndarray], values: Values | None) -> list[np.ndarray]:
    if not values or not keys:
        return arrays
    # UFL's objects hash and compare slowly, so their identities stand for them.
    given = {id(key): value for key, value in values.items()}
    return [given.get(id(key), array) for key, array in zip(keys, arrays, strict=True)]


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0] if array.size else 0


def orient(
    space: fem.FunctionSpace, values: np.ndarray, orientation: np.ndarray, is_dual: bool = False
) -> None:
    """Turn a coefficient's values, (cells, children, dofs), to the reference cell's orientation.

    Args:
        is_dual: Whether the values are element vectors, which turn the other way.
    """
    if space.ufl_element().is_mixed:
        parts = [space.sub(i) for i in range(space.num_sub_spaces)]
        ends = np.cumsum([part.element.space_dimension for part in parts])
        for part, own in zip(parts, np.split(values, ends[:-1], axis=-1), strict=True):
            orient(part, own, orientation, is_dual)
    elif space.element.needs_dof_transformations and values.size:
        flat, apply = values.flatten(), space.element.T_apply if is_dual else space.element.Tt_apply
        apply(flat, orientation, space.ufl_element().block_size)
        values[:] = flat.reshape(values.shape)
