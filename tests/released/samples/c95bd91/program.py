"""A user's program that steps the first release's `Program` in time, and homogenizes its field."""

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem

import lod_fenicsx as lod


def in_time(program, scheme):
    """The source rises with t, and the steps are fixed."""
    time, v = fem.Constant(program.meshes.fine, 0.0), program.F.arguments()[0]

    def set_data(t):
        program.f.value = 4 + 10 * t

    problem = lod.TransientProblem(
        program.u * v * ufl.dx(degree=2),
        program.F,
        program.u,
        program.meshes,
        bcs=program.bcs,
        time=time,
        set_data=set_data,
        step=0.02,
        scheme=scheme,
        tolerance=1e-9,
        check="always",
    )
    problem.advance(0.1)
    return problem


def homogenized(program):
    v = program.F.arguments()[0]
    F = program.c * ufl.dot(ufl.grad(program.u), ufl.grad(v)) * ufl.dx(degree=2)
    return lod.effective(F, program.u, program.meshes, gradients=[[1, 2]], tolerance=1e-9)


def law_values():
    """The laws that this release added, each at one point."""
    laws, g, head = lod.laws, ufl.as_matrix([[0.1, 0.2], [0.05, -0.3]]), ufl.as_ufl(-2.0)
    values = {
        "van_genuchten_water_content": laws.van_genuchten_water_content(head, 0.1, 0.4, 1.5, 2),
        "gardner_water_content": laws.gardner_water_content(head, 0.1, 0.4, 0.5),
    }
    for name in "hooke", "hooke_plane_stress", "hencky", "neo_hooke":
        values[name] = ufl.inner(getattr(laws, name)(g, 2, 0.3), ufl.as_matrix([[1, 2], [3, 5]]))
    return {name: float(value(())) for name, value in values.items()}
