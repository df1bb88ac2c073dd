import os
from pathlib import Path

import pytest
from models import COMM, box, irregular, left, model, with_boundary_data

import lod_fenicsx as lod


@pytest.fixture
def path(tmp_path):
    return COMM.bcast(tmp_path) / "basis.lod"


def usual(n=4, refinement=3, **options):
    return with_boundary_data(
        model(box("triangle", n), refinement, "saturating", **{"fixed": [left]} | options)
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"interpolation": "weighted"}, {"linearize_at": "lod"}, {"low_memory": True}],
    ids=str,
)
def test_a_saved_basis_gives_the_same_solution(path, options):
    m = with_boundary_data(model(irregular("quadrilateral", 4), 3, "saturating", fixed=[left]))
    first = m.problem(**options)
    expected = first.solve().copy()
    first.save_basis(path)
    second = m.problem(**options)
    second.load_basis(str(path))
    assert m.error(second.solve(), expected) < 1e-10
    assert second.report.computed_cells == 0
    assert os.listdir(path.parent) == [path.name]


def test_a_file_of_format_1_still_opens():
    """The file must never be written anew: it stands for those that users have."""
    m = usual(2, 3)
    problem = m.problem(layers=1, linearize_at=m.g)
    problem.load_basis(Path(__file__).with_name("format1.lod"))
    loaded = problem.solve().copy()
    assert problem.report.computed_cells == 0
    assert m.error(loaded, m.solve(layers=1, linearize_at=m.g)) < 1e-9


def one_cell_changed():
    m = usual()
    m.c.x.array[: int(COMM.rank == COMM.size - 1)] *= 1.00001
    return m.problem()


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: usual(n=3).problem(), "cells = 32, not 18"),
        (lambda: usual(refinement=4).problem(), "refinement = 3, not 4"),
        (
            lambda: model(irregular("triangle", 4), 3, "saturating", fixed=[left]).problem(),
            "another mesh",
        ),
        (
            lambda: model(box("triangle", 4), 3, "saturating").problem(),
            "another Dirichlet boundary",
        ),
        (lambda: usual().problem(layers=2), "layers = 1, not 2"),
        (lambda: usual().problem(interpolation="weighted"), "interpolation = l2"),
        (lambda: usual().problem(linearize_at="lod"), "linearize_at = zero, not lod"),
        (one_cell_changed, "another tensor"),
    ],
)
def test_a_mismatched_file_is_refused_by_name(path, other, cause):
    usual().problem().save_basis(path)
    content = path.read_bytes()
    with pytest.raises(lod.InputError, match=f"basis.lod was built for .*{cause}"):
        other().load_basis(path)
    assert path.read_bytes() == content


def test_every_kind_of_damage_is_refused_by_name(path):
    problem = usual().problem()
    problem.save_basis(path)
    whole = path.read_bytes()
    flipped = [
        whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :]
        for i in (0, 8, 12, 15, 17, 60, len(whole) // 2, len(whole) - 9, len(whole) - 1)
    ]
    for content in (b"", whole[:10], whole[:100], whole[:-1], whole + b"\0", *flipped):
        COMM.Barrier()
        if COMM.rank == 0:
            path.write_bytes(content)
        COMM.Barrier()
        with pytest.raises(lod.InputError, match=r"basis\.lod.*damaged"):
            problem.load_basis(path)
        assert path.read_bytes() == content
    with pytest.raises(lod.InputError, match=r"Cannot read.*missing"):
        problem.load_basis(path.with_name("missing"))


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    problem = usual().problem()
    problem.save_basis(path)
    content = path.read_bytes()

    def full_disk(_):
        raise OSError(28, os.strerror(28))

    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(lod.InputError, match=r"basis\.lod: No space left"):
        usual().problem(layers=2).save_basis(path)
    COMM.Barrier()
    assert path.read_bytes() == content
    assert os.listdir(path.parent) == [path.name]
