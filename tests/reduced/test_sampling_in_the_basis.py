"""The sampled quadrature serves the paper's basis as well as a learned space."""

import numpy as np
from models import box, model

from lod_fenicsx.convergence.loop import NewtonLoop
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.lifting import BoundaryData
from lod_fenicsx.lod.stopping import ToleranceRule
from lod_fenicsx.reduced.quadrature import ReducedTerm, Reference, Snapshot
from lod_fenicsx.reduced.term import Term
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.spaces.coordinates import Ansatz, Coordinates


def test_one_loop_solves_with_sampled_and_with_full_quadrature():
    m = model(box("triangle", 4), 12, "cubic", f=2.0)
    m.g.interpolate(lambda x: 0.2 * x[0] + 0.01 * np.sin(17 * x[1]))
    solver = m.inside(layers=1)
    equation, basis, fine = solver.equation, solver.basis(), solver.equation.space
    data = BoundaryData.of(Residual(equation))
    coords = Coordinates(Ansatz(basis.span, basis.corrected(data.remainder), data.coarse))
    options = PetscOptions("sampled_")
    loop = NewtonLoop(fine.comm, options, lambda ksp: options.choose_solver(ksp, "lu"), 1e-11)
    loop.resize(coords.projection.zero_matrix())
    zero = np.zeros(len(coords.is_free))

    def solve(system):
        loop.forget_jacobian()
        assert loop.solve(system, ToleranceRule(), zero, reuse=True) > 0
        return loop.x.array_r.copy()

    def reduced(reference, others):
        snapshots = [Snapshot(coords.function(x), 1.0, {}) for x in others]
        term = Term(equation.u, equation.residual, equation.jacobian)
        return ReducedTerm(coords, term, Reference(reference, {}, {}), snapshots, 1e-4)

    def error(x):
        return fine.norms.seminorms(coords.function(x) - u)[0] / fine.norms.seminorms(u)[0]

    x = solve(reduced(zero, []).full_quadrature(coords))
    u = coords.function(x)
    np.testing.assert_allclose(u, fine.read(m.solve(layers=1)), atol=1e-9)
    sampled = reduced(0.5 * x, [0.3 * x, 0.8 * x, 1.3 * x]).quadrature()
    assert isinstance(sampled, ReducedTerm)
    # Without snapshots, only the linearization is left.
    assert error(solve(sampled)) < 1e-3 and error(solve(reduced(0.5 * x, []).quadrature())) > 1e-2
