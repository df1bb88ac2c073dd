"""The user's own names for the parts of a sample: the phases of images, or regions of a mesh."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.fields import tags_of_children
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.readers.fields.values import MISSING
from lod_fenicsx.runtime.parallel import total

# A core is a prism along an axis if its cross-sections are within this share of their mean.
_PRISM = 0.05
# Each image multiplies the number of labels, which must stay an integer of 64 bits.
_MOST_IMAGES = 8


class Labels:
    """A number for each combination of the images' labels, or else for each region."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._images = inputs, dict[str, Raster]()
        for name, raster in list(inputs.rasters.items())[:_MOST_IMAGES]:
            if raster.labels is not None:
                self._images[name] = replace(raster, values=raster.labels)
        self._tags = None if inputs.mesh is None or self._images else inputs.mesh.cell_tags

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the number of the images' combined label at each point."""
        labels, inputs = np.zeros(len(points), int), self._inputs
        for image in self._images.values():
            labels = labels * len(image.names) + image.sample(points, inputs.lower, inputs.upper)
        return labels

    def of_children(self, hierarchy: Hierarchy) -> np.ndarray:
        """Return the label's number in each fine cell, (local cells, children)."""
        shape = hierarchy.cell_count, hierarchy.pattern.child_count
        if self._tags is not None:
            return tags_of_children(self._tags, hierarchy).reshape(shape)
        centres = hierarchy.mesh.child_centres().reshape(-1, hierarchy.pattern.dim)
        return self.at(hierarchy.within(centres)).reshape(shape)

    def named(self, labelled: dict[int, Phase]) -> dict[str, Phase]:
        """Return the phases by name, merged where names agree. Unnamed cells are left out."""
        named: dict[str, Phase] = {}
        for label, phase in labelled.items():
            if name := self._name(label):
                other = named.get(name, Phase(0.0, phase.tensor))
                fraction = phase.fraction + other.fraction
                mean = other.tensor + phase.fraction / fraction * (phase.tensor - other.tensor)
                named[name] = Phase(fraction, mean)
        return dict(sorted(named.items(), key=lambda item: _order(item[0])))

    def is_prism(self, comm: MPI.Comm) -> list[bool]:
        """Return for each axis whether the cells that are not missing keep their cross-section."""
        found = np.ones(len(self._inputs.upper), bool)
        for image in self._images.values():
            is_present, dim = image.values != image.names.index(MISSING), image.dim
            # Where ranks share a layer of the image, only the first of them counts it.
            start, stop = image.absent[0], image.absent[0] + len(is_present)
            start = max([start, *comm.allgather(stop * bool(len(is_present)))[: comm.rank]])
            is_present = is_present[start - image.absent[0] :]
            for axis, count in enumerate(image.cells):
                own = is_present.sum(axis=tuple(set(range(dim)) - {dim - 1 - axis}))
                areas = np.zeros(count)
                areas[start * (axis == dim - 1) :][: len(own)] = own
                areas = total(comm, areas)
                found[axis] &= np.abs(areas / areas.mean() - 1).max() <= _PRISM
        return found.tolist()

    def _name(self, label: int) -> str:
        if self._tags is not None and (mesh := self._inputs.mesh) is not None:
            return next((name for name, tag in mesh.cell_names.items() if tag == label), str(label))
        places = np.unravel_index(label, [len(one.names) for one in self._images.values()] or [1])
        pairs = zip(self._images.items(), places, strict=False)
        names = {field: image.names[k] for (field, image), k in pairs if image.names[k]}
        if MISSING in names.values():
            return MISSING
        if len(set(names.values())) == 1:
            return names.popitem()[1]
        return ", ".join(f"{field} {name}" for field, name in names.items())


def _order(name: str) -> tuple[bool, float, str]:
    try:
        return False, float(name), name
    except ValueError:
        return name == MISSING, np.inf, name
