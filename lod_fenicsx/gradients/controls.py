"""The controls by which quantities are differentiated: Constants, Functions and zones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike
from scipy import sparse

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.cell_form import array_of
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.gradients.quantities import numbers
from lod_fenicsx.runtime.parallel import anywhere, fail_together, largest, total


@dataclass(frozen=True, eq=False)
class Zones:
    """A control whose parameter j is a number added to a Function wherever `labels` is j.

    Attributes:
        labels: Whole numbers in the shape of `function.x.array`. A negative one is in no zone.

    Example:
        >>> meshes = lod.NestedMesh(mesh.create_unit_interval(MPI.COMM_SELF, 2), 2)
        >>> k = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
        >>> x = k.function_space.tabulate_dof_coordinates()[:, 0]
        >>> halves = lod.Zones(k, (2 * x).astype(int))
    """

    function: fem.Function
    labels: ArrayLike


class CheckedControl:
    """A user's control, checked. It is collective.

    Args:
        changes: Takes the place of the control's own parameters.

    Attributes:
        terminal: The Constant or the Function that the control changes.
        changes: How the terminal's local entries change with each parameter, (entries,
            parameters). A whole Function has none, since its own entries are the parameters.
    """

    def __init__(
        self, given: Any, name: str, space: FineSpace, changes: sparse.csr_array | None = None
    ) -> None:
        self._comm, self._is_zoned = space.comm, isinstance(given, Zones)
        self.terminal = terminal = given.function if self._is_zoned else given
        self.changes: sparse.csr_array | None = None
        if isinstance(terminal, fem.Function):
            self.name = f"{name}, the Function '{terminal.name}',"
            if terminal.function_space.mesh._cpp_object is not space.V.mesh._cpp_object:
                raise InputError(f"{self.name} must live on meshes.fine.")
            self.changes = self._indicators(given.labels, name) if self._is_zoned else None
        elif isinstance(terminal, fem.Constant) and not self._is_zoned:
            self.name = f"{name}, a Constant,"
            self.changes = sparse.eye_array(terminal.value.size, format="csr")
        else:
            kinds = "Zones of a Function" if self._is_zoned else "a Constant, a Function or Zones"
            raise InputError(f"{name} must be {kinds}, not {type(terminal).__name__}.")
        if changes is not None:
            self.changes = changes

    def zeros(self) -> np.ndarray:
        """Return an array for the terms of the terminal's local entries."""
        return np.zeros(array_of(self.terminal).size)

    def gradient(self, terms: np.ndarray) -> np.ndarray:
        """Sum the ranks' terms, and return the gradient in the shape that users get."""
        if self.changes is not None:
            found = total(self._comm, terms @ self.changes)
            return found if self._is_zoned else found.reshape(self.terminal.value.shape)
        vector = self._vector(terms)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def checked(self, derivatives: np.ndarray) -> np.ndarray:
        """Return derivatives by this control, unless they are not finite. Warn if all are zero."""
        if anywhere(self._comm, not np.isfinite(derivatives).all()):
            raise InputError(
                f"The derivative by {self.name} is NaN or infinite. Check the form and the "
                "quantities for roots, logarithms and divisions that have no slope at this value."
            )
        if not anywhere(self._comm, derivatives.any()):
            warn(f"The derivative by {self.name} is zero: no quantity changes with it here.")
        return derivatives

    def _indicators(self, given: ArrayLike, name: str) -> sparse.csr_array:
        shape = self.terminal.x.array.shape
        with fail_together(self._comm):
            labels = numbers(given, f"The labels of {name}")
            if labels.shape != shape:
                raise InputError(
                    f"The labels of {name} have the shape {labels.shape}, but the Function's "
                    f"x.array has {shape}."
                )
            if (labels % 1).any() or (labels >= 2**31).any():
                raise InputError(f"The labels of {name} must be whole numbers below 2³¹.")
        # The owner of an entry decides on its zone.
        (vector := self._vector(labels)).scatter_forward()
        if (count := int(largest(self._comm, np.append(vector.array, -1))) + 1) == 0:
            raise InputError(f"The labels of {name} are all negative, so there is no zone.")
        is_inside = vector.array >= 0
        zones, first = vector.array[is_inside].astype(np.int32), np.append(0, is_inside.cumsum())
        return sparse.csr_array((np.ones(len(zones)), zones, first), (len(labels), count))

    def _vector(self, values: np.ndarray) -> la.Vector:
        dofmap = self.terminal.function_space.dofmap
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
        vector.array[:] = values
        return vector
