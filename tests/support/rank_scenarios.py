"""Programs for test_ranks.py. Each prints its numbers as JSON on rank 0."""

import gc
import json
import sys

from mpi4py import MPI

import numpy as np
import ufl
from bodies import body
from hard_problems import wells
from in_time import heated
from models import (
    CELL_TYPES,
    COMM,
    DIMENSION,
    box,
    integral,
    irregular,
    left,
    model,
    paper_model,
    rough,
    with_boundary_data,
)
from petsc4py import PETSc

from lod_fenicsx.runtime.parallel import lasting_comm

VARIANTS = [
    {},
    {"corrector_solver": "petsc", "layers": 1},
    {"formulation": "petrov_galerkin"},
    {"formulation": "petrov_galerkin", "low_memory": True},
    {"low_memory": True},
    {"linearization": "kacanov", "linearize_at": "lod"},
    {"linearization": 2.0},
    {"linearize_at": "coarse_fem"},
    {"linearize_at": "lod_coarse"},
    {"linearization": "kacanov", "cascade": 2, "update_tolerance": 0.02},
    {"interpolation": "weighted"},
    {"source_correction": True, "estimate": True},
    {"tolerance": 1e-4},
    {"tolerance": 1e-4, "layers": 1, "low_memory": True},
]


def numbers(m, problem):
    problem.solve()
    x, report = ufl.SpatialCoordinate(m.meshes.fine), problem.report
    moment = integral(ufl.exp(x[0]) * problem.upscaled() * ufl.dx(degree=2))
    figures = [m.seminorm(m.u), moment, *problem.boundary_fluxes(), report.computed_cells]
    return [*figures, report.sweeps, report.dofs["fine"]]


def variants(basis_file):
    m = with_boundary_data(model(irregular("triangle", 6), 4, "saturating", f=5.0, fixed=[left]))
    results = {str(options): numbers(m, m.problem(**options)) for options in VARIANTS}
    problem = m.problem(linearize_at="lod")
    if COMM.size == 2:
        problem.save_basis(basis_file)
    problem.load_basis(basis_file)
    results["basis file"] = numbers(m, problem)
    for cell_type in CELL_TYPES:
        coarse = irregular(cell_type, 2 if DIMENSION[cell_type] == 3 else 4)
        m = with_boundary_data(model(coarse, 3, "saturating", fixed=[left]))
        results[cell_type] = numbers(m, m.problem(layers=1))
        # At this contrast every star has spectral modes.
        m.c.interpolate(rough(9, 1e4))
        results[f"{cell_type} to a tolerance"] = numbers(m, m.problem(tolerance=1e-10))[:3]
    m = wells(4, 32, "saturating")
    results |= {f"wells {o}": numbers(m, m.problem(**o))[:4] for o in ({}, {"tolerance": 1e-10})}
    m = model(box("triangle", 4), 4, "quadratic_in_u", f=lambda x: 9 * (x[0] - 0.5), fixed=[])
    results["mean"] = numbers(m, m.problem(mean=0.5))
    m = model(box("triangle", 4), 4, "quadratic_in_u", f=5.0)
    results["k(u)"] = numbers(m, m.problem())
    m = paper_model("periodic_f1", 16)
    results["periodic_f1"] = numbers(m, m.problem(layers=2))
    # Two cells leave at least one of three ranks without any.
    m = with_boundary_data(model(box("triangle", 1), 5, "saturating", f=5.0, fixed=[left]))
    results |= {f"two cells {options}": numbers(m, m.problem(**options)) for options in VARIANTS}
    return results


def bodies():
    results = {}
    # Two cells leave at least one of three ranks without any.
    for cell_type, cells in [
        ("triangle", 1),
        *((name, 6 - DIMENSION[name]) for name in CELL_TYPES[1:]),
    ]:
        m = body(irregular(cell_type, cells if DIMENSION[cell_type] == 2 else 2), 3, "hencky")
        m.hold(lambda x: np.isclose(x[1], 1), 1, 0.1)
        for options in (
            {"layers": 1},
            {"layers": 1, "corrector_solver": "petsc"},
            {"tolerance": 1e-11},
        ):
            problem = m.problem(**options)
            size = m.seminorm(problem.solve())
            results[f"{cell_type} {cells} {options}"] = [size, *np.ravel(problem.boundary_fluxes())]
    return results


def resident_megabytes():
    with open("/proc/self/statm") as file:
        return COMM.allreduce(int(file.read().split()[1]) * 4096 / 2**20, op=MPI.MAX)


def free_communicators():
    taken = []
    try:
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return COMM.allreduce(len(taken), op=MPI.MIN)


def repeated(step, count):
    """Memory and spare communicators after a fifth of the steps, and after all."""
    states = []
    for i in range(count):
        step(i)
        if i + 1 in (count // 5, count):
            # petsc4py frees a dropped factorization, and its communicators, only at a cleanup.
            gc.collect()
            PETSc.garbage_cleanup(lasting_comm(COMM))
            states.append((resident_megabytes(), free_communicators()))
    return states


def endurance():
    m = with_boundary_data(model(box("triangle", 4), 4, "saturating", fixed=[left]))
    problem = m.problem()

    def solve(i):
        m.f.x.array[:] = 1 + i % 7
        m.q.x.array[:] = 0.1 * (i // 10 % 3)
        problem.solve()

    # On conda-forge's stack, DOLFINx itself loses a communicator for each mesh that it partitions.
    coarse = box("triangle", 8)

    def build(i):
        fresh = with_boundary_data(model(coarse, 8, "saturating", fixed=[left]))
        fresh.problem(tolerance=0.1 if i % 10 == 0 else None).solve()

    # The source moves, so the space goes on learning and forgetting for the whole run.
    h = heated(b=1.0)

    def move(time):
        h.m.f.interpolate(lambda x: 9 * np.exp(-9 * (x[0] - 0.5 - 0.3 * np.sin(3 * time)) ** 2))

    stepper = h.problem(step=0.01, set_data=move)
    return {
        "solves": repeated(solve, 3000),
        "problems": repeated(build, 100),
        "5000 steps": repeated(lambda i: stepper.advance(0.1 * (i + 1)), 500),
    }


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(result))
