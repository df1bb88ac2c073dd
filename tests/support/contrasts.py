"""Two-phase images of extreme contrast, and their solutions in 60 decimal digits."""

from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
from dolfinx import fem, mesh
from voxels import Lattice, blobs, hooke

import lod_fenicsx as lod

NU = 0.25


def _marked(shape, *places):
    image = np.zeros(shape)
    for place in places:
        image[place] = 1.0
    return image


#: Where the second phase lies. The images suit a refinement of 4.
IMAGES = {
    "particles": _marked((16, 16), np.s_[2:7, 3:9], np.s_[9:14, 7:13], np.s_[13:15, 1:3]),
    "layers": _marked((16, 16), np.s_[3:6], np.s_[9:14]),
    "blobs": blobs((16, 12), 1, 0.35),
    "grains": _marked((8, 4, 4), np.s_[1:3, 1:3, 1:3], np.s_[5:7, 1:4, 1:3]),
}

_decimals = np.frompyfunc(Decimal, 1, 1)


class Exact(Lattice):
    """Gaussian elimination on element matrices that are exact, as their entries are rational."""

    def __init__(self, image, is_elastic=False):
        super().__init__(image, hooke(image.ndim, NU) if is_elastic else None)
        count, size = self.count, self.count * len(self.x)
        dofs = (self._nodes[:, :, None] * count + np.arange(count)).reshape(image.size, -1)
        ratios = [Fraction(entry).limit_denominator(10**5) for entry in self._element.ravel()]
        self._matrix = np.full((size, size), Decimal(0))
        with localcontext(prec=60):
            element = np.array([Decimal(r.numerator) / r.denominator for r in ratios])
            for own, value in zip(dofs, image.ravel(), strict=True):
                self._matrix[np.ix_(own, own)] += Decimal(value) * element.reshape(len(own), -1)
        self._places = np.nonzero(self._matrix)

    def solutions(self, starts, copies):
        """Each row of `starts` plus a function of the free unknowns, and the residuals of those."""
        free, (rows, columns), size = np.full(copies.shape[0], -1), self._places, copies.shape[1]
        free[copies.nonzero()[0]] = copies.nonzero()[1]
        with localcontext(prec=60):
            # The last row and column take the terms of the fixed unknowns.
            system = np.full((size + 1, size + len(starts) + 1), Decimal(0))
            np.add.at(system, (free[rows], free[columns]), self._matrix[rows, columns])
            np.subtract.at(system[:, size:-1], free, self._residuals(starts).T)
            changes = np.full((size + 1, len(starts)), Decimal(0))
            changes[:size] = _eliminated(system[:-1, :-1])
            found = starts + changes[free].T
            return found, self._residuals(found)

    def _residuals(self, functions):
        (rows, columns), sums = self._places, np.full(functions.shape, Decimal(0))
        np.add.at(sums.T, rows, (self._matrix[rows, columns] * functions[:, columns]).T)
        return sums

    def tensor(self, boundary):
        dim, units = self.dim, self.units()
        starts = _decimals(np.array([(self.index @ unit.T).ravel() for unit in units]))
        on_side = (self.index == 0) | (self.index == self.shape - 1)
        if boundary == "insulated":
            each = [self.solutions(starts[[k]], self.copies((), on_side[:, k])) for k in range(dim)]
            found, residuals = map(np.vstack, zip(*each, strict=True))
        elif boundary == "periodic":
            found, residuals = self.solutions(starts, self.copies(range(dim), on_side.all(1)))
        else:
            found, residuals = self.solutions(starts, self.copies((), on_side.any(1)))
        with localcontext(prec=60):
            tensor = (found @ residuals.T).astype(float) * self.h ** (2 - dim) / self.image.size
        return np.diag(tensor.diagonal()) if boundary == "insulated" else tensor

    def between(self, left, right):
        """u, (nodes, components), with these values at the ends of x. And the two outflows."""
        ends = [self.index[:, 0] == 0, self.index[:, 0] == self.shape[0] - 1]
        start = np.outer(ends[0], left) + np.outer(ends[1], right)
        u, residual = self.solutions(
            _decimals(start.reshape(1, -1)), self.copies((), ends[0] | ends[1])
        )
        with localcontext(prec=60):
            outflows = [-residual.reshape(start.shape)[end].sum(axis=0) for end in ends]
        return u.reshape(start.shape).astype(float), np.array(outflows, float)


def _eliminated(system):
    """The solutions of a definite system, whose loads are its last columns."""
    size = len(system)
    for k in range(size):
        later = k + 1 + np.flatnonzero(system[k, k + 1 :])
        rows = later[later < size]
        system[np.ix_(rows, later)] -= np.outer(system[k, rows] / system[k, k], system[k, later])
    found = system[:, size:]
    for k in reversed(range(size)):
        later = k + 1 + np.flatnonzero(system[k, k + 1 : size])
        found[k] = (found[k] - system[k, later] @ found[later]) / system[k, k]
    return found


def elastic(k, gradient):
    return lod.laws.hooke(gradient, k, NU)


def fixed(V, value, where, component=None):
    """A Dirichlet condition at the vertices that `where` marks."""
    part = V if component is None else V.sub(component)
    V.mesh.topology.create_connectivity(0, V.mesh.topology.dim)
    dofs = fem.locate_dofs_topological(part, 0, mesh.locate_entities(V.mesh, 0, where))
    return fem.dirichletbc(value, dofs, part)


def at(*point):
    """Marks the places whose first coordinates are these."""
    return lambda x: np.isclose(x[: len(point)].T, point).all(axis=1)
