"""Seeded problems with quantities and controls, and their derivatives by differences."""

from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import lod_fenicsx as lod

COMM = MPI.COMM_WORLD
SHARP = 1e-10


class Box:
    """A unit square or cube with u, and with data that depends on a seed but not on the ranks."""

    def __init__(self, seed=0, cell="triangle", degree=1, components=0, size=(3, 4), **nested):
        kind, self.rng = mesh.CellType[cell], np.random.default_rng(seed)
        self.dim = dim = mesh.cell_dim(kind)
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.meshes = lod.NestedMesh(create(COMM, *[size[0]] * dim, kind), size[1], **nested)
        self.fine = self.meshes.fine
        self.V = fem.functionspace(self.fine, ("Lagrange", degree, (components,)[:components]))
        self.u, self.v = fem.Function(self.V, name="u"), ufl.TestFunction(self.V)
        self.dx = ufl.dx(self.fine, degree=2 * degree)
        self.ds = ufl.ds(self.fine, degree=2 * degree)
        self.x = ufl.SpatialCoordinate(self.fine)

    def field(self, mean, spread, element=("DG", 0), name="k"):
        is_space = isinstance(element, fem.FunctionSpace)
        f = fem.Function(element if is_space else fem.functionspace(self.fine, element), name=name)
        f.x.array[:] = mean + spread * waves(f, self.rng)
        return f

    def constant(self, low, high, shape=()):
        return fem.Constant(self.fine, self.rng.uniform(low, high, shape))

    def side(self, axis, at):
        return fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[axis], at))

    def probe(self, component=None):
        return lod.Probe(self.rng.uniform(0.2, 0.8, self.dim), component)

    def zones(self, function, count=2):
        space = function.function_space
        places = (count * space.tabulate_dof_coordinates()[:, : self.dim] * (1 - 1e-9)).astype(int)
        return lod.Zones(function, (places @ count ** np.arange(self.dim)).repeat(space.dofmap.bs))

    def case(self, F, bcs, quantities, controls, **options):
        options = {"tolerance": SHARP} | options
        problem = lod.MultiscaleProblem(F, self.u, self.meshes, bcs=bcs, **options)
        return Case(problem, quantities, controls)


def waves(function, rng):
    """Return values of about 1 for a Function, which are periodic on the unit box."""
    work, size = fem.Function(function.function_space), int(np.prod(function.ufl_shape))
    numbers, phases = rng.integers(-2, 3, (size, 3, 3)), rng.uniform(0, 7, (size, 3, 1))
    work.interpolate(lambda x: np.sin(2 * np.pi * numbers @ x + phases).sum(axis=1) / 2)
    work.x.scatter_forward()
    return work.x.array.copy()


@dataclass
class Case:
    problem: Any
    quantities: list
    controls: list

    def run(self):
        self.problem.solve()
        return self.problem.values(self.quantities)

    def gradient(self, weights):
        return self.problem.gradient(self.quantities, self.controls, weights)

    def directions(self):
        rng = np.random.default_rng(1)
        return [_direction(control, rng) for control in self.controls]

    def slopes(self, weights):
        """Return the derivative of the weighted quantities along each control's direction."""
        rows = zip(self.controls, self.gradient(weights), self.directions(), strict=True)
        return np.array([_dot(*row) for row in rows])

    def moved(self, k, step):
        """Return the values after a step along the direction of control k."""
        with shifted(self.controls[k], step * self.directions()[k]):
            return self.run()

    def differences(self, step=1e-4):
        """Return the central differences of the values, for each control."""
        pairs = ((self.moved(k, step), self.moved(k, -step)) for k in range(len(self.controls)))
        return np.array([(ahead - behind) / (2 * step) for ahead, behind in pairs])


@contextmanager
def shifted(control, change):
    if isinstance(control, lod.Zones):
        control, change = control.function, np.append(change, 0.0)[control.labels]
    array = control.x.array if isinstance(control, fem.Function) else control.value
    kept = array.copy()
    array += change
    try:
        yield
    finally:
        array[...] = kept


def _direction(control, rng):
    if isinstance(control, lod.Zones):
        return rng.uniform(0.5, 1, COMM.allreduce(control.labels.max(initial=0), MPI.MAX) + 1)
    if isinstance(control, fem.Function):
        return 0.5 + waves(control, rng)
    return rng.uniform(0.5, 1, control.value.shape)


def _dot(control, gradient, direction):
    assert gradient.shape == direction.shape
    if not isinstance(control, fem.Function):
        return np.sum(gradient * direction)
    dofmap = control.function_space.dofmap
    owned = dofmap.index_map.size_local * dofmap.index_map_bs
    return COMM.allreduce(gradient[:owned] @ direction[:owned])


def soil(seed=0, cell="triangle", degree=1, size=(3, 4), **options):
    """Every kind of quantity and of control, with a Jacobian that is not symmetric."""
    box = Box(seed, cell, degree, size=size)
    u, v, dx = box.u, box.v, box.dx
    k, f = box.field(0, 0.7), box.field(1, 1, ("Lagrange", 1), "f")
    g, target = box.field(0.5, 0.2, box.V, "g"), box.field(0, 1, name="target")
    left, robin, weight = box.constant(0.5, 1), box.constant(1, 2), box.constant(1, 2)
    tensor = box.constant(-0.2, 0.2, (box.dim, box.dim))
    flux = ufl.exp(k) * (1 + u**2) * (ufl.Identity(box.dim) + tensor) * ufl.grad(u)
    F = (ufl.dot(flux, ufl.grad(v)) - f * v) * dx + robin * u * v * box.ds
    bcs = [fem.dirichletbc(left, box.side(0, 0), box.V), fem.dirichletbc(g, box.side(1, 0))]
    misfit = weight**2 * (u - target) ** 2 * dx + ufl.exp(k) * ufl.grad(u)[0] * box.ds
    quantities = [misfit, box.probe(), lod.Outflow(0), lod.Outflow(1)]
    controls = [k, f, g, target, left, robin, weight, tensor, box.zones(k), box.zones(g)]
    return box.case(F, bcs, quantities, controls, **options)


def advection(seed=0, is_lumped=False, **options):
    box = Box(seed)
    u, v, k = box.u, box.v, box.field(-4 if is_lumped else -2, 0.5)
    velocity, inlet = box.field(1, 0.4, ("RT", 1), "velocity"), box.constant(1, 2)
    velocity.interpolate(lambda x: np.array([1 + x[1], np.sin(3 * x[0])]))
    F = ufl.exp(k) * ufl.dot(ufl.grad(u), ufl.grad(v)) + (ufl.dot(velocity, ufl.grad(u)) + u**2) * v
    F = lod.lumped(F * box.dx, u) if is_lumped else F * box.dx
    bcs = [fem.dirichletbc(inlet, box.side(0, 0), box.V)]
    quantities = [u * box.ds, box.probe(), lod.Outflow(0)]
    return box.case(F, bcs, quantities, [k, velocity, inlet], **options)


def body(seed=0, degree=1, cell="quadrilateral", size=(3, 2), **options):
    """A neo-Hookean body, clamped on one side and pulled on the other."""
    box = Box(seed, cell, degree, mesh.cell_dim(mesh.CellType[cell]), size)
    u, v, dim = box.u, box.v, box.dim
    mu, lam, load = box.field(2, 0.5), box.constant(2, 4), box.constant(-0.4, 0.4, (dim,))
    pull, clamp = box.constant(0.1, 0.2), box.constant(0, 0.02, (dim,))
    D = ufl.Identity(dim) + ufl.grad(u)
    stress = mu * (D - ufl.inv(D).T) + lam * ufl.ln(ufl.det(D)) * ufl.inv(D).T
    F = (ufl.inner(stress, ufl.grad(v)) - ufl.dot(load, v)) * box.dx
    bcs = [fem.dirichletbc(clamp, box.side(0, 0), box.V)]
    bcs += [fem.dirichletbc(pull, dim * box.side(0, 1), box.V.sub(0))]
    quantities = [ufl.inner(stress, stress) * box.dx, box.probe(1), lod.Outflow(1, 0)]
    quantities += [lod.Outflow(0, 1)]
    return box.case(F, bcs, quantities, [mu, lam, load, pull, clamp, box.zones(mu)], **options)


def two_fields(seed=0, **options):
    """A current heats a conductor. The temperature is 10⁵ times the voltage."""
    box = Box(seed, components=2)
    (voltage, heat), (a, b), k, sigma = box.u, box.v, box.field(0, 0.5), box.field(0, 0.5)
    conductivity, drop = ufl.exp(sigma) / (1 + heat / 100), box.constant(1, 2)
    field, sink = ufl.grad(voltage), box.constant(1, 2)
    F = conductivity * ufl.dot(field, ufl.grad(a)) - drop * 1e-3 * a
    F += 1e-8 * (ufl.exp(k) * ufl.dot(ufl.grad(heat), ufl.grad(b)) + sink * heat * b)
    F -= conductivity * ufl.dot(field, field) * b
    bcs = [fem.dirichletbc(np.zeros(2), box.side(0, 0), box.V)]
    quantities = [heat * box.dx, box.probe(0), lod.Outflow(0, 1)]
    return box.case(F * box.dx, bcs, quantities, [k, sigma, drop, sink], **options)


def periodic(seed=0, **options):
    """A box that is periodic along x, whose Dirichlet values cross the seam."""
    box = Box(seed, "quadrilateral", periodic=("x",))
    u, k, g = box.u, box.field(0, 0.7), box.field(0.5, 0.3, box.V, "g")
    F = (ufl.exp(k + u) * ufl.dot(ufl.grad(u), ufl.grad(box.v)) - box.v) * box.dx
    point = fem.locate_dofs_geometrical(box.V, lambda x: np.isclose(x[0], 0) & (x[1] > 0.9))
    level = box.constant(0, 1)
    bcs = [fem.dirichletbc(g, box.side(1, 0)), fem.dirichletbc(level, point, box.V)]
    quantities = [u**2 * box.dx, lod.Probe((1.0, 0.6)), lod.Outflow(1)]
    return box.case(F, bcs, quantities, [k, g, level], **options)


def floating(seed=0, reads_u=True, **options):
    """A periodic cell under a mean gradient, in which only the mean fixes the level of u."""
    box = Box(seed, periodic=("x", "y"))
    u, k, slope = box.u, box.field(0, 0.7), box.constant(0.5, 1, (2,))
    g = ufl.grad(u) + slope
    flux = ufl.exp(k) * (1 + u**2 if reads_u else 1 + ufl.dot(g, g)) * g
    quantities = [flux[0] * box.dx, box.probe(), u**3 * box.dx]
    F = ufl.dot(flux, ufl.grad(box.v)) * box.dx
    return box.case(F, [], quantities, [k, slope], mean=0.7, **options)


def porous(seed=0, **options):
    """A sample with a hole, whose cells take no part."""
    box = Box(seed)
    u, k, solid, inlet = box.u, box.field(0, 0.7), box.field(1, 0, name="solid"), box.constant(1, 2)
    solid.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.5) > 0.2))
    F = solid * ufl.exp(k) * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(box.v)) * box.dx
    bcs = [
        fem.dirichletbc(inlet, box.side(0, 0), box.V),
        fem.dirichletbc(0.0, box.side(0, 1), box.V),
    ]
    quantities = [u**2 * box.dx, lod.Probe((0.8, 0.55)), lod.Outflow(1)]
    return box.case(F, bcs, quantities, [k, inlet, box.zones(k)], **options)


def seepage(seed=0, **options):
    """A dam whose head on the right side may not rise above the height."""
    box = Box(seed)
    u, k, lake = box.u, box.field(0, 0.5), box.constant(0.9, 1)
    alpha, n = box.constant(2, 3), box.constant(2.2, 3)
    top = box.field(np.inf, 0, box.V, "top")
    top.x.array[box.side(0, 1)] = box.V.tabulate_dof_coordinates()[box.side(0, 1), 1]
    share = 1 / (1 + (alpha * ufl.max_value(box.x[1] - u, 0)) ** n)
    F = ufl.exp(k) * share * ufl.dot(ufl.grad(u), ufl.grad(box.v)) * box.dx
    bcs = [fem.dirichletbc(lake, box.side(0, 0), box.V)]
    quantities = [u**2 * box.dx, box.probe(), lod.Outflow(0), lod.Outflow(1)]
    controls = [k, lake, alpha, n, top]
    return box.case(F, bcs, quantities, controls, bounds=(None, top), **options)


def dry_cells(seed=0, **options):
    """An aquifer whose base rises above the water in the middle."""
    box = Box(seed, "quadrilateral", size=(4, 4))
    u, k, base, river = box.u, box.field(0, 0.5), box.field(0, 0, name="base"), box.constant(1, 1.2)
    base.interpolate(lambda x: 2 * np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)) - 0.1)
    F = ufl.exp(k) * ufl.max_value(u - base, 0) * ufl.dot(ufl.grad(u), ufl.grad(box.v)) * box.dx
    bcs = [
        fem.dirichletbc(river, box.side(0, 0), box.V),
        fem.dirichletbc(0.5, box.side(0, 1), box.V),
    ]
    quantities = [ufl.max_value(u - base, 0) * box.dx, lod.Probe((0.5, 0.1)), lod.Outflow(1)]
    return box.case(lod.lumped(F, u), bcs, quantities, [k, base, river], **options)


def well(seed=0, **options):
    box = Box(seed)
    u, k, rate = box.u, box.field(0, 0.5), box.constant(0.5, 1)
    at = mesh.locate_entities(box.fine, 0, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9)
    dP = ufl.Measure("dP", box.fine, subdomain_data=mesh.meshtags(box.fine, 0, at, 1))
    F = ufl.exp(k + u) * ufl.dot(ufl.grad(u), ufl.grad(box.v)) * box.dx - rate**2 * box.v * dP(1)
    bcs = [fem.dirichletbc(0.0, box.side(0, 0), box.V)]
    return box.case(F, bcs, [rate * u * dP(1), box.probe()], [k, rate], **options)


@dataclass
class Run(Case):
    """A problem in time. Its values have a row for each of the times."""

    times: tuple
    time: fem.Constant
    initial: fem.Function

    def run(self):
        self.problem.u.x.array[:], self.time.value, rows = self.initial.x.array, 0.0, []
        for time in self.times:
            self.problem.advance(time)
            rows.append(self.problem.values(self.quantities))
        return np.array(rows)

    def gradient(self, weights):
        controls = [self.problem.u if one is self.initial else one for one in self.controls]
        return self.problem.gradient(self.quantities, controls, weights)


def storm(seed=0, times=(0.1, 0.25, 0.3), has_bound=False, size=(3, 4), **options):
    """A nonlinear storage under a record of rain, a tide a sin(t), and data from `set_data`."""
    box = Box(seed, size=size)
    u, v, t = box.u, box.v, fem.Constant(box.fine, 0.0)
    k, capacity, initial = box.field(0, 0.5), box.field(1, 0.3), box.field(0.3, 0.1, box.V)
    a, share, river = box.constant(1, 2), box.constant(1, 2), box.constant(0.2, 0.4)
    sea, leak = fem.Function(box.V), box.field(0, 0, name="leak")
    rain = lod.Curve([0, 0.07, 0.07, 0.2, 1], [1, 2, 4, 0, 1])

    def set_data(time):
        sea.x.array[:], leak.x.array[:] = 0.3 + 0.1 * np.sin(9 * time), time

    source = share * rain(t) + a * ufl.sin(t) * box.x[0] - leak * u
    F = (ufl.exp(k) * ufl.dot(ufl.grad(u), ufl.grad(v)) / 4 - source * v) * box.dx
    storage = capacity * (u + (1 + a * ufl.sin(t)) * u**3) * v * box.dx
    bcs = [fem.dirichletbc(river, box.side(0, 0), box.V), fem.dirichletbc(sea, box.side(0, 1))]
    options = {"tolerance": SHARP, "record": True, "step": 0.03, "set_data": set_data} | options
    options |= {"bounds": (None, 0.45)} if has_bound else {}
    problem = lod.TransientProblem(storage, F, u, box.meshes, bcs=bcs, time=t, **options)
    quantities = [a * (u - leak - t) ** 2 * box.dx, box.probe(), lod.Outflow(2 * has_bound)]
    controls = [k, capacity, initial, a, share, river, box.zones(k)]
    return Run(problem, quantities, controls, times, t, initial)


def distance(found, expected):
    """Return the relative distance of two arrays of any ranks' entries."""
    squares = [COMM.allreduce(np.sum(one**2)) for one in (found - expected, expected)]
    return np.sqrt(squares[0] / squares[1])


def all_slopes(case):
    """Return the values, and their slopes by each control, (controls, *values)."""
    values = case.run()
    units = np.eye(values.size).reshape(-1, *values.shape)
    return values, np.array([case.slopes(unit) for unit in units]).T.reshape(-1, *values.shape)


def assert_as_differences(case):
    """Return the values. A short step shows the solver's noise, and a long one may cross a kink."""
    values, slopes = all_slopes(case)
    # An entry that is zero, or nearly so, is measured by a hundredth of its quantity's largest.
    allowed = 1e-5 * np.maximum(np.abs(slopes), np.abs(slopes).max(axis=0) / 100)
    agrees = np.zeros(slopes.shape, bool)
    for step in (2e-5, 2e-4, 2e-6):
        agrees |= np.abs(slopes - case.differences(step)) <= allowed
        if agrees.all():
            break
    assert agrees.all()
    return values


def assert_order_2(case):
    values, slopes = all_slopes(case)
    for k, slope in enumerate(slopes):
        far, near = (np.abs(case.moved(k, h) - values - h * slope) for h in (4e-3, 2e-3))
        is_curved = far > 100 * SHARP * np.abs(values)
        assert (
            is_curved.any() and (near[~is_curved] <= 100 * SHARP * np.abs(values)[~is_curved]).all()
        )
        assert np.log2(far[is_curved] / near[is_curved]).min() > 1.9, k
