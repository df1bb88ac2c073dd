"""What a fit varies. Each unknown is 0 at the start, and 1 is a large but sensible change."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.schema import FittedField, FittedParameter
from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import Raster

# Positive limits whose ratio is at least this get a logarithmic scale.
_FAR_APART = 10.0
# SciPy's first step is as short as the start's distance from a limit, so it is at least this.
_LEAST_MARGIN = 0.01
# The prior and the optimizer use dense matrices, which take minutes to factor beyond this size.
_MOST_CELLS = 5000


class Parameter:
    """An entry of `fit.parameters`, with the map from its unknown to its value.

    Attributes:
        ends: The limits of the unknown.
    """

    def __init__(self, name: str, spec: FittedParameter, start: Any) -> None:
        self.name = name
        self.low = low = -math.inf if spec.low is None else spec.low
        self.high = high = math.inf if spec.high is None else spec.high
        if np.ndim(start):
            raise InputError(f"fit.parameters.{name} is no single number. Fit its entries.")
        if not low <= start <= high:
            raise InputError(
                f"parameters.{name} = {start:g} is the start of the fit, but lies outside its "
                f"limits, {low:g} to {high:g}."
            )
        self.is_logarithmic = low > 0 and high >= _FAR_APART * low
        self._unit = min(abs(start) or math.inf, (high - low) / 2)
        self._unit = 1.0 if self.is_logarithmic or self._unit == math.inf else self._unit
        low, origin, high = (math.log(v) if self.is_logarithmic else v for v in (low, start, high))
        margin = _LEAST_MARGIN * self._unit
        self._origin = min(max(origin, low + margin), high - margin)
        self.ends = (low - self._origin) / self._unit, (high - self._origin) / self._unit

    def value(self, unknown: float) -> float:
        """Return the parameter, which rounding must not take beyond a limit."""
        scaled = self._origin + self._unit * unknown
        value = math.exp(min(scaled, 700)) if self.is_logarithmic else scaled
        return float(min(max(value, self.low), self.high))

    def slope(self, unknown: float) -> float:
        """Return the derivative of `value`."""
        return self.value(unknown) if self.is_logarithmic else self._unit


class Field:
    """An entry of `fit.fields`: a raster that is added to a field, under a Gaussian prior.

    The raster is `factor` times independent standard normal numbers, with x running fastest.

    Attributes:
        start, change: The names of the two fields whose sum takes the place of the case's field.
    """

    def __init__(self, name: str, spec: FittedField, inputs: Inputs) -> None:
        self.name, self.shape, key = name, tuple(spec.cells[::-1]), f"fit.fields.{name}"
        size, lengths = inputs.upper - inputs.lower, np.atleast_1d(spec.correlation_length)
        if len(spec.cells) != len(size) or len(lengths) not in (1, len(size)):
            raise InputError(f"{key}: cells, and a list of lengths, need {len(size)} entries.")
        if math.prod(spec.cells) > _MOST_CELLS:
            raise InputError(f"{key} may have at most {_MOST_CELLS:,} cells. Lower cells.")
        if inputs.mesh is inputs.case.mesh.cells is None and np.any(
            spec.cells > np.max([raster.cells for raster in inputs.rasters.values()], axis=0)
        ):
            raise InputError(f"{key} has more cells than the image that the mesh follows.")
        taken = {*inputs.case.parameters, *inputs.case.fields, *inputs.case.curves}
        self.start, self.change = (_unused(f"{name}_{end}", taken) for end in ("start", "change"))
        places = np.indices(self.shape).reshape(len(size), -1).T[:, ::-1]
        places = places * size / spec.cells / lengths
        distances = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in places.T))
        # The diagonal keeps the matrix definite for any correlation length.
        covariance = np.exp(-distances) + 1e-10 * np.eye(len(places))
        self.factor = spec.sigma * np.linalg.cholesky(covariance)
        self._box = inputs.lower, inputs.upper

    def cells_of(self, points: np.ndarray) -> np.ndarray:
        """Return the raster's cell that holds each point."""
        numbers = Raster(np.arange(len(self.factor)).reshape(self.shape), len(self.shape))
        return numbers.sample(points, *self._box)

    def split(self, fields: dict[str, Any], change: Any) -> dict[str, Any]:
        """Return a table `[fields]` in which this field is its old entry plus a change."""
        parts = {self.start: fields[self.name], self.change: change}
        return fields | parts | {self.name: f"{self.start} + {self.change}"}

    def in_inputs(self, inputs: Inputs) -> Inputs:
        """Return the inputs with the field split, and its change zero."""

        def renamed(data: dict[str, Any]) -> dict[str, Any]:
            return {self.start if name == self.name else name: one for name, one in data.items()}

        case = inputs.case.model_copy(update={"fields": self.split(inputs.case.fields, 0.0)})
        rasters, cell_fields = renamed(inputs.rasters), renamed(inputs.cell_fields)
        return replace(inputs, case=case, rasters=rasters, cell_fields=cell_fields)


def _unused(name: str, taken: set[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name
