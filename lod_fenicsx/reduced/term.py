"""One term N(u) of an equation, in a learned space and at coarse cost.

N is split into its linearization at a reference solution u* and a remainder. The first is an exact
coarse matrix and vector. Only the remainder is integrated by sampled quadrature, with weights w_e:

    Φᵀ N(Φx) ≈ Σ_e (1 - w_e) Φᵀ [N_e(u*) + J_e(u*) (Φx - u*)] + Σ_e w_e Φᵀ N_e(Φx).

A linear term has no remainder, and so no samples. Where a coarse cell has hardly more children than
samples, the term is integrated whole.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc

from lod_fenicsx.forms import parts
from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.kernels.cubature import subtract_linearization
from lod_fenicsx.precision import NOISE
from lod_fenicsx.reduced.coordinates import Coordinates
from lod_fenicsx.reduced.quadrature import Samples, is_worth_sampling, trained_weights
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.spaces.blocks import CellBlocks

# A polynomial of a higher degree can stay unnoticed and then rise steeply, as at a threshold.
_MILD_DEGREE = 3


class Snapshot(NamedTuple):
    """An accurate solution, with its H¹ seminorm and the constants that it was found for."""

    u: np.ndarray
    size: float
    constants: Values


class Reference(NamedTuple):
    """The coefficients of u*, with its constants and the values of the Functions in the terms."""

    x: np.ndarray
    constants: Values
    functions: Values


@dataclass(frozen=True)
class Term:
    """A compiled form with its Jacobian.

    Attributes:
        held: Constants that have these values here, whatever their own.
        balance: Whether N(u; 1) is affine in u, and the constants that it depends on.
        degree: That of N as a polynomial in u and its gradient, which may be infinite.
    """

    u: Any
    residual: CellForm
    jacobian: CellForm
    held: Values = field(default_factory=dict)
    balance: tuple[bool, Sequence[Any]] = (False, ())
    degree: float = math.inf

    @classmethod
    def of(cls, equation: Equation, form: ufl.Form, jacobian: CellForm) -> "Term":
        """From a lowered form in the unknown of an equation. Collective."""
        u, compiled = equation.u, equation.compile(form)
        return cls(u, compiled, jacobian, {}, parts.mass_terms(form, u), parts.degree(form, [u]))


class ReducedTerm:
    """Φᵀ N(Φx) and its Jacobian. Its methods are collective.

    Args:
        snapshots: The solutions on which the quadrature is trained.
        accuracy: The share of the remainder that the quadrature may miss.

    Attributes:
        reference_vectors: N(u*) on each local cell.
    """

    def __init__(
        self,
        coords: Coordinates,
        term: Term,
        reference: Reference,
        snapshots: Sequence[Snapshot],
        accuracy: float,
    ) -> None:
        self._coords, self._term, fine = coords, term, coords.fine
        x, self._constants, self._functions = reference
        u, self._is_linear = coords.function(x), not term.jacobian.reads(term.u)
        if self._is_linear:
            snapshots = [s for s in snapshots if self._differ(term.residual.constants, s.constants)]
        self._samples: list[Samples] = []
        self._matrix: PETSc.Mat | None = None
        if snapshots and not is_worth_sampling(fine.element):
            vectors = self.vectors(u, self._constants)
        else:
            vectors = self._split(u, snapshots, accuracy)
        self._offset, self.reference_vectors = np.zeros_like(x), vectors
        self.anchor(x, vectors, self._constants)

    def _split(self, u: np.ndarray, snapshots: Sequence[Snapshot], accuracy: float) -> np.ndarray:
        """Make the matrix and the samples, and return N(u*) on each local cell."""
        coords, term, fine = self._coords, self._term, self._coords.fine
        kinds = [kind for kind in ("cell", "boundary") if term.residual.has(kind)]
        weights = {kind: np.zeros((len(u), fine.pattern.child_count)) for kind in kinds}
        vectors = fine.zeros()
        coords.projection.clear()
        for blocks in coords.learned.span.blocks():
            cells, matrices = blocks.cells, []
            for kind in kinds:
                values = self._values(u[cells], self._constants)
                residual = term.residual.elements(cells, values, kind)
                jacobian = term.jacobian.elements(cells, values, kind)
                if snapshots:
                    at = u[cells], residual, jacobian
                    rests = self._remainders(blocks, kind, at, snapshots)
                    weights[kind][cells] = trained_weights(fine.element, blocks, rests, accuracy)
                    jacobian *= 1 - weights[kind][cells][:, :, None, None]
                vectors[cells] += fine.assemble(residual)
                matrices.append(jacobian)
            coords.projection.add(blocks, fine.matrices(reduce(np.add, matrices)), blocks)
        coords.projection.assemble()
        self._matrix, forms = coords.projection.matrix.copy(), (term.residual, term.jacobian)
        self._samples = [
            Samples(forms, term.u, kind, coords.learned.blocks, weights[kind])
            for kind in kinds
            if anywhere(coords.comm, weights[kind].any())
        ]
        return vectors

    @property
    def is_exact(self) -> bool:
        """Whether there is no remainder for the present constants."""
        return self._is_linear and not self._differ(self._term.residual.constants)

    @property
    def has_exact_sum(self) -> bool:
        """Whether N(u; 1), which enters the balance, is exact for the present constants."""
        is_linear, constants = self._term.balance
        return is_linear and not self._differ(constants)

    @property
    def may_hide_events(self) -> bool:
        """Whether the term could act between two checks in a way that neither of them shows.

        That is ruled out only if sources, sinks and storage are affine in u, the flux is a
        polynomial of low degree, and no constant has changed.
        """
        is_mild = self._term.balance[0] and self._term.degree <= _MILD_DEGREE
        return not is_mild or self._differ(self._term.residual.constants)

    def __call__(self, x: np.ndarray, constants: Values | None = None) -> np.ndarray:
        """The approximation of Φᵀ N(Φx), by default for the present constants."""
        if self._matrix is None:
            vectors = self.vectors(self._coords.function(x), constants)
            return self._coords.tested(vectors) + self._offset
        result = self._coords.times(self._matrix, x) + self._offset
        if self._samples:
            coefficients = self._coords.by_label(x)
            values = {**(constants or {}), **self._term.held}
            some = ((one.blocks, one.vectors(coefficients, values)) for one in self._samples)
            result += self._coords.summed(some)
        return result

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """The derivative of that approximation, which the caller must not change."""
        if self._matrix is None:
            return self._whole_jacobian(self._coords.function(x))
        if not self._samples:
            return self._matrix
        projection, coefficients = self._coords.projection, self._coords.by_label(x)
        projection.clear()
        for samples in self._samples:
            if len(samples.blocks.cells):
                matrices = samples.matrices(coefficients, self._term.held)
                projection.add(samples.blocks, matrices, samples.blocks)
        projection.assemble()
        matrix = projection.matrix.copy()
        matrix.axpy(1.0, self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix

    def vectors(self, u: np.ndarray, constants: Values | None = None) -> np.ndarray:
        """N(u) on each local cell. With `constants`, for the data of an earlier solve."""
        data = {} if constants is None else {**self._functions, **constants}
        term = self._term
        return self._coords.fine.vectors(term.residual, {term.u: u}, {**data, **term.held})

    def anchor(self, x: np.ndarray, vectors: np.ndarray, constants: Values | None = None) -> None:
        """Make the approximation exact at x, where N has these fine vectors."""
        self._offset = self._offset + self._coords.tested(vectors) - self(x, constants)

    def _whole_jacobian(self, u: np.ndarray) -> PETSc.Mat:
        projection, fine = self._coords.projection, self._coords.fine
        projection.clear()
        for blocks in self._coords.learned.span.blocks():
            elements = self._term.jacobian.elements(blocks.cells, self._values(u[blocks.cells], {}))
            projection.add(blocks, fine.matrices(elements), blocks)
        projection.assemble()
        return projection.matrix.copy()

    def _values(self, u: np.ndarray, constants: Values) -> Values:
        return {**constants, **self._term.held, self._term.u: u}

    def _differ(self, which: Sequence[Any], values: Values | None = None) -> bool:
        """Whether some constants differ from those of the reference, by default in value now."""
        differ = (
            not np.array_equal(c.value if values is None else values[c], self._constants[c])
            for c in which
            if c not in self._term.held
        )
        return anywhere(self._coords.comm, any(differ))

    def _remainders(
        self,
        blocks: CellBlocks,
        kind: str,
        at: tuple[np.ndarray, ...],
        snapshots: Sequence[Snapshot],
    ) -> np.ndarray:
        """Those of each snapshot, (cells, snapshots, children, vertices), at size 1 in each cell.

        A snapshot close to u* has a tiny remainder, but with the shape of the larger ones to come.
        """
        (u, residual, jacobian), cells = at, blocks.cells
        rests = np.empty((len(cells), len(snapshots), *residual.shape[1:]))
        matrices = self._coords.fine.matrices(jacobian)
        for k, snapshot in enumerate(snapshots):
            own = snapshot.u[cells]
            values = self._values(own, snapshot.constants)
            rests[:, k] = self._term.residual.elements(cells, values, kind)
            subtract_linearization(matrices, residual, own - u, rests, k)
        sizes = np.sqrt(np.einsum("ckea,ckea->ck", rests, rests))
        noise = NOISE * np.sqrt(np.einsum("cea,cea->c", residual, residual))[:, None]
        is_useful = (noise < sizes) & (sizes < np.inf)
        rests[~is_useful] = 0.0
        rests /= np.where(is_useful, sizes, 1.0)[:, :, None, None]
        return rests
