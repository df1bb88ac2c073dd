"""A sample that does not fill its box, such as a cylindrical core among missing values."""

from typing import Any

import numpy as np

from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.properties import EffectiveProperties
from lod_fenicsx.readers.fields.values import MISSING


def core_of(
    found: EffectiveProperties, labelled: dict[str, Phase], is_prism: list[bool]
) -> dict[str, Any] | None:
    """Return the properties of the core alone, or None unless the missing cells are inactive.

    Args:
        is_prism: Along which axes the core keeps its cross-section. Only along such an axis has
            the core a conductivity of its own: the flow over that cross-section.
    """
    if labelled[MISSING].tensor.any():
        return None
    share = 1 - labelled[MISSING].fraction

    def over_the_core(tensor: np.ndarray | None) -> list[float | None] | None:
        if tensor is None or len(tensor) != len(is_prism):
            return None
        pairs = zip(tensor.diagonal().tolist(), is_prism, strict=True)
        return [value / share if is_even else None for value, is_even in pairs]

    return {
        "fraction": share,
        "porosity": None if found.porosity is None else found.porosity / share,
        "conductivity": over_the_core(found.tensor),
        "lower_bound": over_the_core(found.lower_bound),
    }
