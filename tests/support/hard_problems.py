"""Problems that are hard for a multiscale method, and their true errors."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from models import COMM, box, left, model, right, rough
from random_cases import exact_solution, true_errors

dx = ufl.dx(degree=2)


def across(coarse, c, refinement=8, law="linear", length=1.0):
    """u = 1 on the left and 0 on the right."""
    m = model(coarse, refinement, law, c, f=0.0, fixed=[left, lambda x: right(x / length)])
    m.g.interpolate(lambda x: 1 - x[0] / length)
    return m


def add(m, term):
    m.F += term(m.u, ufl.TestFunction(m.u.function_space), lambda c: fem.Constant(m.meshes.fine, c))
    return m


def block():
    inside = lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25  # noqa: E731
    return across(box("triangle", 8), lambda x: rough(32)(x) * np.where(inside(x), 1e6, 1))


def fibres():
    inside = lambda x: (abs(x[0] - 0.5) < 0.4) & (np.floor(64 * x[1]) % 6 == 2)  # noqa: E731
    return across(box("triangle", 8), lambda x: np.where(inside(x), 1e8, 1))


def wall():
    return across(box("triangle", 8), lambda x: np.where(np.floor(32 * x[0]) == 13, 1e-6, 1), 4)


def island():
    """A good conductor that touches neither side, as inactive cells round a reservoir make it."""
    inside = lambda x: np.hypot(x[0] - 0.47, x[1] - 0.52) < 0.33  # noqa: E731
    return across(box("triangle", 8), lambda x: np.where(inside(x), 1, 1e-6), 4)


def strips():
    """Poor conductors that fill whole coarse cells, as the regions of a tagged mesh do."""
    inside = lambda x: (abs(x[0] - 0.5) < 0.375) & (np.floor(8 * x[1]) % 2 == 1)  # noqa: E731
    return across(box("triangle", 8), lambda x: rough(32, 4)(x) * np.where(inside(x), 1e-4, 1), 4)


def flat_cells():
    coarse = mesh.create_rectangle(COMM, [(0, 0), (100, 1)], (8, 8))
    return across(coarse, lambda x: rough(32)(x / [[100], [1], [1]]), length=100)


def lower_order(mass=0.0, robin=0.0, wind=0.0, **options):
    m = model(box("triangle", 8), 8, c=rough(32), **options)
    add(m, lambda u, v, c: (c(mass) * u + c(wind) * (2 * u.dx(0) + u.dx(1))) * v * dx)
    x = ufl.SpatialCoordinate(m.meshes.fine)
    return add(m, lambda u, v, c: c(robin) * (u - x[0]) * v * ufl.ds(degree=2))


HARD = {
    "block": block,
    "fibres": fibres,
    "wall": wall,
    "flat cells": flat_cells,
    "small time step": lambda: lower_order(1e5, f=lambda x: 1e5 * np.exp(-20 * x[0] ** 2)),
    "stiff Robin": lambda: lower_order(robin=1e4, fixed=[]),
    "advection": lambda: lower_order(wind=20.0),
    "near resonance": lambda: lower_order(mass=-8.0),
}


def wells(cells=8, fine=64, law="linear"):
    """Two wells of radius 0.025, with the values 1 and 0, in a closed square."""
    m = model(box("triangle", cells), fine // cells, law, rough(32), f=0.0, fixed=[])
    for value, (a, b) in ((1.0, (0.29, 0.34)), (0.0, (0.71, 0.66))):
        m.fix(lambda x, a=a, b=b: np.hypot(x[0] - a, x[1] - b) < 0.025, value)
    return m


def errors(m, problem):
    outflows = problem.boundary_fluxes()
    return true_errors(m, m.u, outflows, *exact_solution(m, m.u)[:2])
