"""The report that `lod-fenicsx effective` prints. It starts with what a user would quote."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.properties import EffectiveProperties
from lod_fenicsx.precision import NOISE
from lod_fenicsx.readers.fields.values import MISSING

#: A line of text, or a table whose first row is its header.
Part = str | list[list[Any]]

# An interval counts as wide if its ends differ by this share of the upper end.
_WIDE = 0.05
# With more labels than this, the table lists the distinct tensors instead.
_MOST_ROWS = 20


def report(
    found: EffectiveProperties, labelled: dict[str, Phase], core: dict | None, inputs: Inputs
) -> Iterator[Part]:
    """Yield the lines and tables of the report."""
    if found.lower_bound is not None:
        yield from _interval(found, found.lower_bound, inputs)
    if found.moduli is not None:
        yield from _moduli(found.moduli, found.order)
    if core is not None:
        yield from _core(core, found.order)
    order = found.order
    scales = np.sqrt(np.abs(found.tensor.diagonal()))
    # What is left of an entry that symmetry makes zero would only clutter the table.
    is_noise = np.abs(found.tensor) <= 1e-10 * np.outer(scales, scales)
    rows = np.where(is_noise, 0.0, found.tensor).tolist()
    yield [["tensor", *order], *([name, *row] for name, row in zip(order, rows, strict=True))]
    yield _diagonals(found, labelled)
    if found.responses and inputs.case.effective:
        pairs = zip(inputs.case.effective.gradients, found.responses, strict=True)
        yield [["mean gradient", "mean flux"], *([_spaced(g), _spaced(q)] for g, q in pairs)]
    yield from _errors(found, inputs)


def _errors(found: EffectiveProperties, inputs: Inputs) -> Iterator[str]:
    """Yield the solver's and the mesh's error, and what would lower the mesh's."""
    yield f"The solver's error in the tensor: at most {found.estimated_error:.1e}"
    if not found.is_upper_bound and found.voigt is not None:
        yield "With B-bar the tensor is no upper bound, though it is usually still too high."
    if (error := found.mesh_error) is None:
        yield f"The mesh's error is not estimated. To see it, add {_finer(inputs)}"
        return
    energy, share = (f"{float(f'{100 * error[key]:.2g}'):g}%" for key in ("energy", "tensor"))
    yield f"The mesh's error in the energy norm: about {energy}, by the {error['kind']} estimate"
    wrong = "too high" if found.is_upper_bound else "wrong"
    yield f"So the tensor may be {wrong} by about {share} of its value."
    if error["tensor"] > found.estimated_error + NOISE:
        yield f"To lower that, add {_finer(inputs)}"
        if found.element != "degree 2":
            yield "--set mesh.degree=2 usually lowers it further, but takes far more memory."


def _interval(found: EffectiveProperties, lower: np.ndarray, inputs: Inputs) -> Iterator[Part]:
    """Yield the table of the lower and the upper bound, with advice if they are far apart."""
    low, high = lower.diagonal(), found.tensor.diagonal()
    rows = [
        ["conductivity at least (finite volumes)", *low.tolist()],
        ["conductivity at most (finite elements)", *high.tolist()],
    ]
    if found.tortuosity is not None and found.upper_tortuosity is not None:
        rows += [["tortuosity at most (finite volumes)", *found.upper_tortuosity]]
        rows += [["tortuosity at least (finite elements)", *found.tortuosity]]
    yield [["along", *found.order], *rows]
    yield "The true value for these voxels and boundaries lies between the two ends."
    yield "TauFactor and PuMA would report the end by finite volumes, with the same boundaries."
    if (width := (1 - low[high > 0] / high[high > 0]).max(initial=0)) > _WIDE:
        yield f"The ends are up to {width:.0%} apart."
        yield f"To narrow that, split the voxels: add {_finer(inputs)}"


def _finer(inputs: Inputs) -> str:
    """Return the option that halves the fine cells, and its cost."""
    table = inputs.case.mesh
    if table.cells is None and table.file is None:
        setting = f"split={2 * (table.split or 1)}"
    else:
        setting = f"refinement={2 * (table.refinement or 1)}"
    return f"--set mesh.{setting}, which makes {2 ** len(inputs.upper)} times as many cells."


def _moduli(moduli: dict[str, Any], order: tuple[str, ...]) -> Iterator[Part]:
    axes = [name[0] for name in order[: len(moduli["young"])]]
    planes = order[len(axes) :]
    rows = [["Young's modulus", *moduli["young"], *[None] * len(planes)]]
    rows += [["shear modulus", *[None] * len(axes), *moduli["shear"]]]
    rows += [["Poisson's ratio", *[None] * len(axes), *moduli["poisson"]]]
    yield [["moduli" if len(axes) == 3 else "moduli in the plane", *axes, *planes], *rows]
    yield (
        f"As an isotropic solid, by Hill's average: bulk modulus {moduli['bulk']:.6g}, shear "
        f"modulus {moduli['isotropic_shear']:.6g}"
    )


def _core(core: dict[str, Any], order: tuple[str, ...]) -> Iterator[Part]:
    rows = [["share of the box", core["fraction"], *[None] * len(order)]]
    if core["porosity"] is not None:
        rows += [["porosity", core["porosity"], *[None] * len(order)]]
    for name, key in (("at least", "lower_bound"), ("at most", "conductivity")):
        if core[key] is not None and any(value is not None for value in core[key]):
            rows += [[f"conductivity {name}", None, *core[key]]]
    yield [["over the core", "fraction", *order], *rows]
    yield "The core is what is not missing. The other tables are over the whole box."


def _diagonals(found: EffectiveProperties, labelled: dict[str, Phase]) -> list[list[Any]]:
    """Return the table of the diagonals of the phases, the bounds and the effective tensor."""
    phases = [(name if name == MISSING else f"phase {name}", one) for name, one in labelled.items()]
    if len(phases) > _MOST_ROWS or not labelled.keys() - {MISSING}:
        phases = [("a phase", one) for one in found.phases]
    rows = [[name, one.fraction, *one.tensor.diagonal().tolist()] for name, one in phases]
    tensors = {"Voigt": found.voigt, "effective": found.tensor, "Reuss": found.reuss}
    rows += [[name, None, *t.diagonal().tolist()] for name, t in tensors.items() if t is not None]
    if found.tortuosity is not None:
        rows += [["porosity", found.porosity, *[None] * len(found.order)]]
        rows += [["tortuosity", None, *found.tortuosity]] * (found.lower_bound is None)
    return [["diagonal", "fraction", *found.order], *rows]


def _spaced(values: Any) -> str:
    """Return a vector's entries between spaces, with rounding errors shown as 0."""
    values = np.ravel(values).astype(float)
    values[np.abs(values) <= 1e-10 * np.abs(values).max()] = 0.0
    return " ".join(f"{value:.6g}" for value in values)
