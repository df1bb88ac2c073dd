"""Turns the rows of a table of observations into quantities of a run."""

from typing import Any

import numpy as np
from scipy import sparse

from lod_fenicsx.case.run import Run
from lod_fenicsx.errors import InputError
from lod_fenicsx.gradients.quantities import Outflow, Probe
from lod_fenicsx.mesh.points import Locator
from lod_fenicsx.method import nearest
from lod_fenicsx.readers.observations import Observations

#: The quantities whose sum is an output, each with its sign.
Sum = list[tuple[Any, float]]


def observed_quantities(run: Run, observations: Observations) -> tuple[list[Any], sparse.csr_array]:
    """Return the quantities, and the matrix that sums them to the observations. Collective."""
    named, locate, count = _outputs(run), Locator(run.space.hierarchy), run.space.components
    quantities, places, entries = list[Any](), dict[Any, int](), []
    rows = observations.places, observations.names, observations.points, observations.components
    for row, (place, name, point, component) in enumerate(zip(*rows, strict=True)):
        if np.isnan(point).any():
            terms = _named(named, name + ("" if np.isnan(component) else f".{component:g}"), place)
        elif component not in range(count) and not (count == 1 and np.isnan(component)):
            raise InputError(f"{place} needs a component of u, from 0 to {count - 1}.")
        else:
            terms = [(Probe(tuple(point.tolist()), int(np.nan_to_num(component))), 1.0)]
        for quantity, sign in terms:
            if (key := quantity if isinstance(quantity, Probe) else id(quantity)) not in places:
                places[key] = len(quantities)
                quantities.append(quantity)
                if isinstance(quantity, Probe):
                    locate(np.ravel(quantity.point).tolist(), place)
            entries.append((sign, row, places[key]))
    signs, *indices = zip(*entries, strict=True)
    return quantities, sparse.csr_array((signs, indices), (len(rows[0]), len(quantities)))


def _named(outputs: dict[str, Sum], name: str, place: str) -> Sum:
    """Return the output with this name, which may leave out its table and differ in case."""
    short = {key: key.partition(".")[2] for key in outputs}
    found = [key for key in outputs if name in (key, short[key])]
    found = found or [key for key in outputs if short[key].casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"{place}: {name!r} may be {' or '.join(found)}. Write it in full.")
    if not found and any(one.rpartition(".")[0] == name for one in short.values()):
        raise InputError(f"{place}: {name!r} has components. Give one, as in {name}.0.")
    if not found:
        raise InputError(
            f"{place}: {name!r} is no probe, integral or boundary of the case."
            + (nearest(name, short.values()) or f" Those are {', '.join(short.values())}.")
        )
    if not outputs[found[0]]:
        raise InputError(f"{place}: {name!r} is always zero, so it tells nothing.")
    return outputs[found[0]]


def _outputs(run: Run) -> dict[str, Sum]:
    """Return the outputs by their names in an ensemble, such as "probes.tip.1"."""
    model, space, found = run.model, run.space, dict[str, Sum]()
    ends = [f".{c}" if space.V.value_shape else "" for c in range(space.components)]
    for c, end in enumerate(ends):
        for name, point in (model.case.output.probes or {}).items():
            found[f"probes.{name}{end}"] = [(Probe(tuple(point), c), 1.0)]
        found |= {f"boundary_flux.{entry.on}{end}": [] for entry in model.case.boundary}
        for i, on in enumerate(model.conditions.places):
            if on is not None and (i >= len(model.conditions.bcs) or space.fixed.has_outflow[i, c]):
                found[f"boundary_flux.{on}{end}"].append((Outflow(i, c), 1.0))
    for (on, c), form in run.measures.inflows.items():
        found[f"boundary_flux.{on}{ends[c]}"].append((form, -1.0))
    for (name, index), form in run.measures.integrals.items():
        found[".".join(["integrals", name, *map(str, index)])] = [(form, 1.0)]
    return found
