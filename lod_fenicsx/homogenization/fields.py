"""The solution under one unit load, for whoever wants to look at it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.mesh.slab import Slab


class Fields(NamedTuple):
    """This rank's part. Cells that take no part have u = Gx, and no flux.

    Attributes:
        load: Its place among the `loads`.
        u: On a slab (z, y, x, components), and otherwise a fine function.
        flux: On a slab (z, y, x, components, dim), and otherwise (local fine cells, the same).
        active: Whether each cell takes part, in the same order.
    """

    loads: Loads
    load: int
    place: Slab | FineSpace
    u: np.ndarray
    flux: np.ndarray
    active: np.ndarray


#: It is called on all ranks.
Show = Callable[[Fields], None]
