"""The basis file. docs/file-formats.md describes the format."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.tensors import is_high, tensor_size
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.correctors.problems import CorrectorProblems
from lod_fenicsx.lod.linearization import Linearization, suits
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.method import Method
from lod_fenicsx.reduced.space import Learned, LearnedSpace
from lod_fenicsx.runtime.parallel import anywhere, fail_together, total
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.records import FileKind, RecordFile, digest

_KIND = FileKind("basis file", b"LODBASIS", 4, "Remove it to build a new one.")


def save_basis(path: Path, basis: Basis, method: Method, learned: Learned | None = None) -> None:
    """Write a basis and any learned functions, in the lowest format that holds them. Collective."""
    linearization, space, version = basis.linearization, basis.space, 1
    header = _describe(basis.problems, method)
    header["interpolation"] = linearization.interpolation.name
    header |= {"has_point": anywhere(space.comm, linearization.point.any()), "bare": basis.is_bare}
    if linearization.held:
        header["lower_order"], version = linearization.held, 2
    if learned is not None:
        header["learned"], version = learned.space.counts.tolist(), 3
    if space.components > 1:
        header["components"], version = space.components, 4
    sizes, records = _record_sizes(basis.problems, header), _records(basis, header, learned)
    file = RecordFile(_KIND, path, space.topology)
    file.write(version, header, sizes, records)
    file.remove_abandoned()


def load_basis(
    path: Path, setup: Setup, own_point: np.ndarray | None
) -> tuple[Basis | None, Learned | None]:
    """Read a basis, and check that it belongs to this problem. Collective.

    Args:
        own_point: The u* at which the basis must be linearized. By default it is the stored u*.

    Returns:
        The basis, unless it holds lower-order terms that are far from those of this problem. And
        the learned functions, if the file has any.
    """
    space, method, choices = setup.space, setup.method, (setup.problems, setup.wider_problems)
    file = RecordFile(_KIND, path, space.topology)
    header, start = _KIND.header(path, space.comm)
    if (stored := header.get("components", 1)) != space.components:
        raise _mismatch(path, f"an unknown with {stored} component{'s' * (stored != 1)}")
    layers = header.get("options", {}).get("layers")
    problems = next((choice for choice in choices if choice.layers == layers), choices[0])
    if method.has_rounds and layers in range(problems.layers + 1, setup.most_layers + 1):
        problems = setup.problems_with(layers) or problems
    for part, expected in _describe(problems, method).items():
        is_straightened = part == "mesh" and _is_straight(header)
        if is_straightened and header[part] | {"bulge": expected.get("bulge")} == expected:
            warn(
                f"The basis in {path} is of the straightened mesh, so a new one is computed for "
                "the curved one. To use the file, straighten the mesh with curved=False."
            )
            return None, None
        if header.get(part) != expected:
            raise _mismatch(path, _difference(part, header.get(part), expected))
    held, nodes = header.get("lower_order", []), space.element.node_count
    offsets = file.offsets(start, _record_sizes(problems, header))
    blocks, point = CellBlocks.zeros(problems.layout.reach, nodes), space.zeros()
    first, values = blocks.first, blocks.values
    signatures = np.empty((len(point), _signature_size(space, bool(held))))
    further = np.empty((len(point), _learned_rows(space, header), nodes))
    with fail_together(space.comm):
        for i, numbers in enumerate(file.read(offsets)):
            signatures[i], rows = np.split(numbers, [signatures.shape[1]])
            rows = rows.reshape(-1, nodes)
            if header["has_point"]:
                point[i], rows = rows[0], rows[1:]
            values[first[i] : first[i + 1]], further[i] = np.split(rows, [first[i + 1] - first[i]])
    at = point if own_point is None else own_point
    linearization = setup.linearize(at, held)
    names = method.interpolation, linearization.interpolation.name, header["interpolation"]
    if names == ("auto", "weighted", "l2") and not is_high(linearization.cell_contrast):
        # For such a file, "auto" had looked only inside the coarse cells.
        linearization = setup.linearize(at, held, "l2")
    with fail_together(space.comm):
        for cells in space.hierarchy.chunks():
            stored = signatures[cells, : _signature_size(space, False)]
            if not np.allclose(_signatures(linearization, cells), stored, 1e-12, 1e-9):
                raise _mismatch(path, "another tensor (coefficient, law or linearization point)")
    if linearization.interpolation.name != header["interpolation"]:
        raise _mismatch(path, f"interpolation = {header['interpolation']}")
    learned = _learned(space, np.array(header["learned"]), further) if "learned" in header else None
    if held and not suits(linearization, signatures[:, -1]):
        warn(
            f"The basis in {path} was built for other reaction or Robin coefficients, so a new "
            "one is computed. The file is left as it is."
        )
        return None, learned
    return Basis(problems, linearization, blocks, header.get("bare", True)), learned


def is_of_a_straight_mesh(path: Path, comm: MPI.Comm) -> bool:
    """Tell whether the basis in a file was built on a mesh without curves. Collective."""
    return _is_straight(_KIND.header(path, comm)[0])


def _is_straight(header: dict[str, Any]) -> bool:
    return isinstance(mesh := header.get("mesh"), dict) and "bulge" not in mesh


def _describe(problems: CorrectorProblems, method: Method) -> dict[str, Any]:
    space, topology = problems.space, problems.space.topology
    mesh = {
        "cell_type": space.pattern.cell_type.name,
        "cells": len(topology.cells),
        "refinement": space.pattern.refinement,
        "sha256": digest((topology.points + 0.0).astype("<f8"), topology.cells.astype("<i8")),
    }
    if space.hierarchy.mesh.bulge:
        mesh["bulge"] = f"{space.hierarchy.mesh.bulge:.6g}"
    fixed = [space.fixed.entities[topology.entities]]
    if space.fixed.has_pinned:
        checksums = np.zeros(len(topology.cells), "<i8")
        checksums[topology.owned] = [zlib.crc32(row.tobytes()) for row in space.fixed.pinned]
        fixed.append(total(space.comm, checksums))
    boundary = {"sha256": digest(*fixed)}
    options: dict[str, Any] = {"layers": problems.layers}
    for key in ("linearization", "linearize_at"):
        options[key] = value if isinstance(value := getattr(method, key), str) else "own"
    return {"mesh": mesh, "boundary": boundary, "options": options}


def _difference(part: str, stored: Any, expected: dict[str, Any]) -> str:
    for key, value in expected.items():
        if key != "sha256" and isinstance(stored, dict) and stored.get(key) != value:
            return f"other {part} settings: {key} = {stored.get(key)}, not {value}"
    if isinstance(stored, dict) and "bulge" in stored.keys() - expected.keys():
        return "a curved mesh"
    return "another mesh" if part == "mesh" else "another Dirichlet boundary"


def _signature_size(space: FineSpace, has_strength: bool) -> int:
    size = tensor_size(space.hierarchy)
    return has_strength + 1 + size * (size + 1) // 2


def _signatures(linearization: Linearization, cells: np.ndarray) -> np.ndarray:
    """Return weighted sums of each cell's tensors. Unlike a hash, they survive rounding."""
    traces = linearization.traces[cells, :, None]
    features = np.concatenate([np.log(traces), linearization.tensors(cells) / traces], axis=2)
    return (2 + np.sin(np.arange(traces.shape[1]) ** 2.0)) @ features


def _learned_rows(space: FineSpace, header: dict[str, Any]) -> int:
    """Count a cell's rows for the latest snapshot and for equally many functions per vertex."""
    corners = space.element.scalar.vertex_count
    return 1 + corners * max(header["learned"]) if "learned" in header else 0


def _learned(space: FineSpace, counts: np.ndarray, rows: np.ndarray) -> Learned:
    no_lifts = np.zeros((0, len(space.fixed.indices[0])))
    functions = LearnedSpace.from_rows(space, counts, no_lifts, lambda cells: rows[cells, 1:])
    return Learned(functions, rows[:, 0].copy())


def _record_sizes(problems: CorrectorProblems, header: dict[str, Any]) -> np.ndarray:
    space = problems.space
    rows = np.diff(problems.layout.reach.indptr) + header["has_point"]
    rows += _learned_rows(space, header)
    signature = _signature_size(space, bool(header.get("lower_order")))
    return signature + rows.astype(np.int64) * space.element.node_count


def _records(
    basis: Basis, header: dict[str, Any], learned: Learned | None
) -> Iterator[tuple[int, np.ndarray]]:
    linearization = basis.linearization
    for blocks in basis.span.blocks():
        signatures = _signatures(linearization, blocks.cells)
        if linearization.held:
            signatures = np.column_stack([signatures, linearization.strengths[blocks.cells]])
        for i, cell in enumerate(blocks.cells.tolist()):
            parts = [signatures[i], *([linearization.point[cell]] if header["has_point"] else [])]
            parts.append(blocks.values[blocks.first[i] : blocks.first[i + 1]].ravel())
            if learned is not None:
                parts += [learned.latest[cell], learned.space.rows(blocks.cells[i : i + 1]).ravel()]
            yield cell, np.concatenate(parts)


def _mismatch(path: Path, what: str) -> InputError:
    return InputError(f"The basis file {path} was built for {what}. Name another file.")
