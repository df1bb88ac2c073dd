"""The derivatives of a run by a few parameters, carried forward along its steps."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from lod_fenicsx.gradients.adjoint import Dependence
from lod_fenicsx.gradients.linearized import Linearized
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import PlacedQuantities
from lod_fenicsx.gradients.terms import DataTerms
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.stepping.stepper import Stepper


def tangents_in_time(
    stepper: Stepper,
    partials: Partials,
    quantities: PlacedQuantities,
    dependences: Callable[[], Sequence[Dependence]],
    initial: Callable[[], Iterator[np.ndarray]],
    tolerance: float,
) -> np.ndarray:
    """Return the derivatives at the end of each advance, (advances, quantities, parameters).

    It is collective. Each step takes a linear solve for each parameter.

    Args:
        dependences: Gives those of the residual and of the storage, at the present time.
        initial: Yields the derivative of the initial values by each parameter, at their time.
    """
    solver, record = stepper.solver, stepper.record
    assert record is not None
    space, found, accuracy = solver.methods.fine.space, {}, tolerance / max(record.count, 1)
    # For each parameter: the derivative of u, and those of the storage at the last two steps.
    levels: list[tuple[Any, ...]] = []
    with record.replayed(record.count, accuracy, is_forward=True) as steps:
        for n, formula, u, sides in steps:
            direct, sources, lifting = DataTerms.of(partials, quantities, dependences(), u, sides)
            mass, is_wanted = stepper.storage.mass(space, u), n in record.ends
            linearized = None if formula is None else Linearized(solver, u, sides)
            if linearized is None:
                levels = [(space.batched(function),) for function in initial()]
            if is_wanted:
                loads, indicators = quantities.loads(u, sides)
            for j, (x, *stored) in enumerate(levels):
                rows = (one[[j]].toarray().reshape(u.shape) for one in (*sources, lifting))
                (by_residual, by_storage, start), residual = map(space.batched, rows), 0 * x
                if linearized is not None:
                    load = formula.history(stored) - by_residual - formula.rate * by_storage
                    start += linearized.free * x
                    x, residual = linearized.solve(load, start, accuracy, False)
                levels[j] = x, *stored[-1:], mass.multiply(x) + by_storage
                if is_wanted:
                    direct[:, j] += loads @ space.unbatched(x).ravel()
                    direct[:, j] += indicators @ space.unbatched(residual).ravel()
            if is_wanted:
                found[n] = total(space.comm, direct)
    return np.array([found[n] for n in record.ends])


def steady_tangents(
    linearized: Linearized, terms: DataTerms, tolerance: float
) -> Iterator[np.ndarray]:
    """Yield the derivative of a steady solution by each parameter. Collective."""
    space = linearized.space
    for j in range(terms.lifting.shape[0]):
        rows = (one[[j]].toarray() for one in (-terms.sources[0], terms.lifting))
        load, start = (space.batched(row.reshape(space.fine.dofs.shape)) for row in rows)
        yield space.unbatched(linearized.solve(load, start, tolerance, False)[0])
