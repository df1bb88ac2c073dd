"""The solution and the flux under one unit load, for output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.mesh.slab import Slab


class Fields(NamedTuple):
    """This rank's part of one load's fields. Inactive cells have u = Gx, and no flux.

    Attributes:
        load: The index of the load among the `loads`.
        u: On a slab (z, y, x, components), and otherwise a fine function.
        flux: On a slab (z, y, x, components, dim), and otherwise (fine cells, components, dim).
        active: Whether each cell takes part, in the order of `flux`.
        mesh_error: Each cell's part of the mesh's relative error, if that is estimated.
    """

    loads: Loads
    load: int
    place: Slab | FineSpace
    u: np.ndarray
    flux: np.ndarray
    active: np.ndarray
    mesh_error: np.ndarray | None = None


#: A function that gets each load's fields. All ranks call it.
Show = Callable[[Fields], None]
