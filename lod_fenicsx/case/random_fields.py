"""Seeded random fields and parameters. They depend on neither the mesh nor the number of ranks."""

import math
import zlib
from collections.abc import Callable
from statistics import NormalDist
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, model_validator

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.readers.fields.spec import Cells

# Every rank draws the whole field, so its cells and the FFT's periodic grid are limited.
MAX_CELLS, MAX_EMBEDDING = 2**24, 2**25
# The periodic grid grows until the error of the covariance is below this share of the variance.
COVARIANCE_TOLERANCE = 0.01

Positive = Annotated[float, Field(gt=0)]
_PARAMETER_KEYS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "sigma"),
    "lognormal": ("median", "sigma"),
}


class RandomField(BaseModel):
    """Independent uniform values, or `median * exp(sigma * g)` for a Gaussian field g."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    random: Literal["uniform", "lognormal"]
    cells: Cells
    seed: Annotated[int, Field(ge=0)] = 0
    low: float | None = None
    high: float | None = None
    correlation_length: Positive | tuple[Positive, ...] | None = None
    sigma: Annotated[float, Field(ge=0, le=20)] = 1.0
    median: Annotated[float, Field(gt=0, le=1e100)] = 1.0
    covariance: Literal["exponential", "gaussian"] = "exponential"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.random == "uniform":
            foreign = ["correlation_length", "sigma", "median", "covariance"]
            if self.low is None or self.high is None or not 0 <= self.high - self.low < math.inf:
                raise ValueError("a uniform field needs low and high, with low <= high")
        else:
            foreign = ["low", "high"]
            length = self.correlation_length
            if length is None or (isinstance(length, tuple) and len(length) != len(self.cells)):
                raise ValueError(
                    "a lognormal field needs correlation_length: one number, or one for each axis"
                )
        for key in foreign:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} does not apply to a {self.random} field; remove it")
        if math.prod(self.cells) > MAX_CELLS:
            raise ValueError(f"a random field has at most {MAX_CELLS:,} cells; lower cells")
        return self


class RandomParameter(BaseModel):
    """A number that is uniform, `mean + sigma * g` or `median * exp(sigma * g)`, for Gaussian g."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    random: Literal["uniform", "normal", "lognormal"]
    seed: Annotated[int, Field(ge=0)] = 0
    low: float | None = None
    high: float | None = None
    mean: float | None = None
    median: Annotated[float, Field(gt=0, le=1e100)] | None = None
    sigma: Annotated[float, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys = _PARAMETER_KEYS[self.random]
        if self.model_fields_set - {"random", "seed"} != set(keys):
            raise ValueError(f"a {self.random} parameter has the keys {' and '.join(keys)}")
        first, second = (getattr(self, key) for key in keys)
        if self.random == "uniform" and not 0 <= second - first < math.inf:
            raise ValueError("a uniform parameter needs low <= high")
        if self.random == "lognormal" and second > 20:
            raise ValueError("sigma is the standard deviation of the logarithm, and at most 20")
        return self

    def quantile(self, share: float) -> float:
        """Return the value below which this share of the samples lies."""
        first, second = (getattr(self, key) for key in _PARAMETER_KEYS[self.random])
        if self.random == "uniform":
            return first + share * (second - first)
        deviation = second * NormalDist().inv_cdf(share)
        return first + deviation if self.random == "normal" else first * math.exp(deviation)

    def draw(self, name: str, sample: int) -> float:
        """Return one sample's value. The name makes it independent of all other random entries."""
        bits = int(np.random.PCG64([self.seed + sample, zlib.crc32(name.encode())]).random_raw())
        return self.quantile(((bits >> 12) + 0.5) / 2**52)


def random_raster(spec: RandomField, lower: ArrayLike, upper: ArrayLike) -> Raster:
    """Draw the field on the box [lower, upper]."""
    return Raster(field_sampler(spec, lower, upper)(spec.seed), len(spec.cells))


def field_sampler(
    spec: RandomField, lower: ArrayLike, upper: ArrayLike
) -> Callable[[int], np.ndarray]:
    """Return a function that draws the values of the field's raster from a seed."""
    size = np.atleast_1d(np.subtract(upper, lower))
    if len(spec.cells) != len(size):
        raise InputError(
            f"a random field has cells = {list(spec.cells)}, but the mesh is {len(size)}D; "
            "give one entry for each axis"
        )
    shape, low, high = spec.cells[::-1], spec.low, spec.high
    if low is not None and high is not None:
        return lambda seed: np.random.Generator(np.random.PCG64(seed)).uniform(low, high, shape)

    steps = (size / spec.cells / np.asarray(spec.correlation_length))[::-1]
    period, spectrum = _embed(shape, steps, spec.covariance)
    amplitudes = np.sqrt(spectrum)

    def draw(seed: int) -> np.ndarray:
        noise = np.fft.rfftn(np.random.Generator(np.random.PCG64(seed)).standard_normal(period))
        gaussian = np.fft.irfftn(noise * amplitudes, period, range(len(shape)))
        return spec.median * np.exp(spec.sigma * gaussian[tuple(map(slice, shape))])

    return draw


def _embed(
    shape: tuple[int, ...], steps: np.ndarray, covariance: str
) -> tuple[list[int], np.ndarray]:
    """Return the circulant embedding: a periodic grid, and the covariance's spectrum on it.

    `steps` are the cell widths in correlation lengths.
    """
    from scipy.fft import next_fast_len

    # The FFT makes a periodic field. Padding by six correlation lengths keeps opposite sides of the
    # raster from being correlated.
    period = [
        next_fast_len(n + math.ceil(min(n - 1, 6 / step)), real=True)
        for n, step in zip(shape, steps, strict=True)
    ]
    if math.prod(period) > MAX_EMBEDDING:
        raise InputError(
            f"a lognormal field of {math.prod(shape):,} cells with this correlation length needs "
            f"more than {MAX_EMBEDDING:,} values; lower cells or correlation_length"
        )
    while True:
        lags = [
            np.minimum(np.arange(m), m - np.arange(m)) * min(step, 1e3)
            for m, step in zip(period, steps, strict=True)
        ]
        squared = np.asarray(sum(lag**2 for lag in np.ix_(*lags)))
        kernel = np.exp(-squared if covariance == "gaussian" else -np.sqrt(squared))
        spectrum = np.maximum(np.fft.rfftn(kernel).real, 0)
        # Dropping the negative eigenvalues raises the variance. That rise bounds the error of the
        # covariance at every distance.
        variance = np.fft.irfftn(spectrum, period, range(len(shape))).flat[0]
        if variance - 1 <= COVARIANCE_TOLERANCE:
            break
        longer = [2 * m if m > 1 and m * s < 12 else m for m, s in zip(period, steps, strict=True)]
        if longer == period or math.prod(longer) > MAX_EMBEDDING:
            warn(
                f"the covariance of a lognormal field is off by up to {variance - 1:.0%}; lower "
                "its cells or its correlation_length"
            )
            break
        period = longer
    return period, spectrum / variance
