"""The keys that describe a field file."""

import re
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictFloat, field_validator, model_validator

MAX_VALUES = 2**27

Axis = Literal["x", "y", "z"]
Count = Annotated[int, Field(ge=1, strict=True)]
Cells = Annotated[tuple[Count, ...], Field(min_length=1, max_length=3)]
Format = Literal[
    "text",
    "points",
    "esri",
    "grass",
    "modflow",
    "spe10",
    "eclipse",
    "gslib",
    "octave",
    "npy",
    "npz",
    "mat",
    "hdf5",
    "netcdf",
    "raw",
    "image",
    "vtk",
    "metaimage",
    "nrrd",
]


def phase_range(key: str) -> tuple[float, float]:
    """Return the lowest and highest number that a key of `phases` covers. Colours are 0xRRGGBB."""
    if re.fullmatch(r"#[0-9a-fA-F]{6}", key):
        return int(key[1:], 16), int(key[1:], 16)
    ends = re.fullmatch(r"\s*(.*?[\d.f])\s*[-–](.+)", key)
    try:
        low, high = map(float, ends.groups() if ends else (key, key))
    except ValueError:
        raise ValueError(
            f'phase "{key}" is not a number, a range like "0-89" or a colour like "#ff8000"'
        ) from None
    if not low <= high:
        raise ValueError(f'phase "{key}" covers no number; write a range from low to high')
    return low, high


class FieldFile(BaseModel):
    """A field in a file, and the part of it to use. docs/input-files.md explains the keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    file: str
    format: Format | None = None
    variable: str | tuple[str, ...] | tuple[tuple[str, ...], ...] | None = None
    tensor: Literal["diagonal", "full"] | None = None
    cells: Cells | None = None
    axes: Literal["x", "xy", "yx", "xyz", "xzy", "yxz", "yzx", "zxy", "zyx"] | None = None
    layer: Count | None = None
    window: dict[Axis, tuple[Count, Count]] = {}
    flip: tuple[Axis, ...] = ()
    phases: dict[str, float] | None = None
    scale: float = 1.0
    missing: StrictFloat | Literal[False] | None = None
    stretch: bool | None = None
    fill: float | None = None
    dtype: str | None = None
    ignore: tuple[str, ...] = ()
    skip_rows: Annotated[int, Field(ge=0)] = 0
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @property
    def names(self) -> list[str | None]:
        """The variables to read, row by row. `None` asks for the file's default."""
        if not isinstance(self.variable, tuple):
            return [self.variable]
        return [name for row in self.variable for name in ([row] if isinstance(row, str) else row)]

    @property
    def rank(self) -> int:
        """The number of component axes: 0 for a scalar, 1 for a diagonal, 2 for a full tensor."""
        if isinstance(self.variable, tuple):
            return 1 if isinstance(self.variable[0], str) else 2
        return {None: 0, "diagonal": 1, "full": 2}[self.tensor]

    @property
    def by_colour(self) -> bool:
        """Whether `phases` names colours."""
        return any(key.startswith("#") for key in self.phases or ())

    @field_validator("dtype")
    @classmethod
    def _real_dtype(cls, dtype: str | None) -> str | None:
        try:
            if dtype is None or np.dtype(dtype).kind in "biuf":
                return dtype
        except (TypeError, ValueError, SyntaxError):
            pass
        raise ValueError(f'"{dtype}" is no type of real numbers, such as "uint8", ">u2" or "<f4"')

    @field_validator("phases", mode="before")
    @classmethod
    def _phases_as_text(cls, phases: object) -> object:
        # TOML keys are strings, but Python callers write numbers.
        return {str(k): v for k, v in phases.items()} if isinstance(phases, dict) else phases

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.variable, tuple):
            size = len(self.variable)
            if not size or any(isinstance(r, tuple) and len(r) != size for r in self.variable):
                raise ValueError("variable must be a name, a list of names or a square of names")
            if self.tensor:
                raise ValueError("give either a list of variables or tensor, not both")
        if self.layer and "z" in self.window:
            raise ValueError("give either layer or window.z, not both")
        for axis, (first, last) in self.window.items():
            if first > last:
                raise ValueError(f"window.{axis} is [first, last], but {first} exceeds {last}")
        if self.cells and self.axes and len(self.cells) != len(self.axes):
            raise ValueError("axes needs one letter for each entry of cells")
        if self.phases is not None:
            if not self.phases:
                raise ValueError("phases must give one value for each phase")
            ranges = sorted((*phase_range(key), key) for key in self.phases)
            for (_, high, key), (low, _, following) in pairwise(ranges):
                if low <= high:
                    raise ValueError(
                        f'phases must give one value for each phase, but "{key}" and '
                        f'"{following}" overlap'
                    )
        return self
