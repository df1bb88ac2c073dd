"""The peak memory that a run of a case is expected to reach.

Each term counts the entries of one kind of array. Its factor says how many such arrays are held at
once, temporary arrays included. `tests/cli/test_memory.py` compares the sum with measured peaks.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.meshes import job_of
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.linear.choice import Work, candidates, preconditioner_bytes
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.mesh.limits import advice_on_memory, check_size, least_per_rank
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.method import Method
from lod_fenicsx.readers.fields import FieldFile
from lod_fenicsx.reduced.learner import MOST_FUNCTIONS
from lod_fenicsx.runtime.memory import UNCERTAIN, spare_bytes
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.choice import choose

# On each rank: Python with its libraries and kernels, and the work space of the local problems.
_PROCESS, _TILES = 350 * 2**20, 96 * 2**20


def expected_memory(comm: MPI.Comm, inputs: Inputs, is_effective: bool = False) -> int:
    """Return the bytes that a run on a mesh needs, on all ranks together. Collective."""
    case, job = inputs.case, job_of(inputs, inputs.table, not is_effective)
    method, ranks = Method(**case.method), comm.size
    if not _has_a_window(inputs):
        # A mistaken refinement must be refused before its pattern is made.
        check_size(comm, job)
    element = element_on(subdivide(job.cell_type, job.refinement), job.components, job.degree)
    repeats = not is_effective and (case.time is not None or case.solve_count > 1)
    choice = choose(method, case.time is not None)
    meshes = ranks * least_per_rank(job._replace(layers=None), ranks)
    held = ranks * least_per_rank(job, ranks) - meshes
    if is_effective or method.required_tolerance or method.estimate is not False:
        # The law is not known yet. Zeros that all rasters have are likely to be pores.
        shares = [np.count_nonzero(r.values) / r.values.size for r in inputs.rasters.values()]
        work = Work(method.linear_solver, is_repeated=choice.skips_checks and not is_effective)
        boxes = job.cells // CELL_TYPES[job.cell_type].cells_per_box
        unknowns = job.components * boxes * element.lattice.refinement**element.pattern.dim
        first, *_ = candidates(work, element, unknowns)
        held += preconditioner_bytes(first.name, element, job.cells, max(shares, default=1.0))
    vectors = 14.0 if not is_effective or (case.effective and case.effective.gradients) else 0.0
    if repeats and choice.learns:
        # The samples of a reduced solve grow with the dimension.
        vectors += element.scalar.vertex_count * MOST_FUNCTIONS * element.pattern.dim**2 / 3
    if job.degree > 1 and case.point_source:
        # The sources' representers have their own nodes in each fine cell, and are copied twice.
        vectors += 3 * element.dofmap.size / element.node_count
    # Writing the fields copies the mesh.
    fine = (1.5 if is_effective else 2.5) * meshes + vectors * 8 * job.cells * element.node_count
    return int(ranks * _PROCESS + min(held, ranks * _TILES) + held + fine)


def fits_in_memory(comm: MPI.Comm, inputs: Inputs) -> bool:
    """Whether a solve fits even if it needs somewhat more than is expected. Collective."""
    try:
        expected = expected_memory(comm, inputs)
    except InputError:
        return False
    return UNCERTAIN * (expected - comm.size * _PROCESS) <= _room(comm)


def expected_for_samples(group: MPI.Comm, groups: int, inputs: Inputs) -> int:
    """Return the bytes of an ensemble, on all of its groups of ranks. Collective over a group."""
    case, job = inputs.case, job_of(inputs, inputs.table, False)
    solve = expected_memory(group, inputs)
    element = element_on(subdivide(job.cell_type, job.refinement), job.components, job.degree)
    on_cells = len(case.output.fields or ()) + 9 * case.output.conservative_flux
    on_cells += 10 * (job.components > 1)
    values = job.cells * (element.node_count + on_cells * element.pattern.child_count)
    steps = sum(has_fields for _, has_fields in case.steps)
    # Each field has two moments, and those of a file or a sample's values are added to them.
    return groups * (solve + 4 * 8 * steps * values)


def expected_for_voxels(
    comm: MPI.Comm, inputs: Inputs, has_fields: bool = False, has_b_bar: bool = False
) -> int:
    """Return the bytes that `effective` needs without a mesh, on all ranks together."""
    count, nodes = inputs.case.equation.components or 1, math.prod(inputs.fine_cells)
    # Six vectors, and then the material, the smoother, the aggregates and their coarse problem.
    # The fields are u and its flux, which has three entries for each of u's.
    vectors = 6 + 4 * has_fields + 10 * has_b_bar
    return comm.size * _PROCESS + nodes * (vectors * 8 * count + (72 if count == 1 else 260))


@contextmanager
def within_memory(
    comm: MPI.Comm,
    inputs: Inputs,
    need: Callable[[Inputs], int],
    is_effective: bool = False,
    first_advice: str = "",
) -> Iterator[int]:
    """Yield the bytes that a run needs, or refuse the run if they cannot fit. Collective.

    If the run does lack memory later, its `MemoryError` gets the advice as a note.
    """
    fixed, room = comm.size * _PROCESS, _room(comm)
    expected = need(inputs)
    share = min(room / max(expected - fixed, 1), 1) / UNCERTAIN
    # A smaller problem may get another solver, and then need more for each voxel.
    while (part := _part(inputs, share)) is not None and need(part) - fixed > room / UNCERTAIN:
        share *= 0.98
    advice = first_advice + _advice(inputs, share, is_effective)
    needed, available = math.ceil(10 * expected / 2**30), math.floor(10 * (room + fixed) / 2**30)
    sizes = f"{needed / 10} GiB of memory, and only {available / 10} GiB"
    if expected - fixed > UNCERTAIN * room:
        raise InputError(f"The run would need about {sizes} are available. {advice}")
    log.info(f"memory: about {expected / 2**30:.2g} GiB on all ranks together")
    if expected - fixed > room:
        warn(f"The run is likely to need {sizes} are available. {advice}")
    try:
        yield expected
    except MemoryError as error:
        error.add_note(advice)
        raise


def _room(comm: MPI.Comm) -> int:
    return comm.size * comm.allreduce(spare_bytes(comm), MPI.MIN)


def _part(inputs: Inputs, share: float) -> Inputs | None:
    """Return the case with a share of its coarse cells, or None if no window can shrink it."""
    cells = inputs.table.cells
    if cells is None or not _has_a_window(inputs):
        return None
    fewer = [math.ceil(count * max(share, 0) ** (1 / len(cells))) for count in cells]
    table = inputs.table.model_copy(update={"cells": fewer})
    return replace(inputs, table=table) if min(fewer) > 0 and max(fewer) > 1 else None


def _advice(inputs: Inputs, share: float, is_effective: bool) -> str:
    """Return advice on how to make a run take this share of its memory."""
    if not _has_a_window(inputs):
        return advice_on_memory(job_of(inputs, inputs.table, not is_effective))
    settings = []
    for name, raster in inputs.rasters.items():
        spec = inputs.case.fields[name]
        thin = {axis: ends for axis, ends in spec.window.items() if ends[0] == ends[1]}
        axes = [axis for axis in "xyz" if axis not in thin or raster.dim == 3]
        window = dict(thin)
        for axis, count in zip(axes, raster.cells, strict=False):
            first = spec.window.get(axis, (1,))[0]
            window[axis] = first, first + max(int(count * share ** (1 / raster.dim)) - 1, 0)
        ranges = ", ".join(f"{axis} = {list(ends)}" for axis, ends in window.items())
        settings.append(f"--set 'fields.{name}.window={{{ranges}}}'")
    return f"Use more nodes, or the largest window that fits: {' '.join(settings)}"


def _has_a_window(inputs: Inputs) -> bool:
    """Whether the mesh follows images from files, so that a window of them makes it smaller."""
    case = inputs.case
    is_fitted = inputs.mesh is None and case.mesh.cells is None
    return is_fitted and all(isinstance(case.fields[name], FieldFile) for name in inputs.rasters)
