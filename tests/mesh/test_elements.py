"""An element's nodes on a coarse cell, against DOLFINx's dofs."""

import numpy as np
import pytest
from dolfinx import fem
from models import CELL_TYPES, box

import lod_fenicsx as lod
from lod_fenicsx.forms.dofs import FineDofs
from lod_fenicsx.mesh.nested import hierarchy_of


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_each_node_is_the_dof_of_dolfinx_at_its_place(cell_type, components, degree):
    meshes = lod.NestedMesh(box(cell_type, 2), 3)
    hierarchy = hierarchy_of(meshes)
    V = fem.functionspace(meshes.fine, ("Lagrange", degree, (components,)))
    space = FineDofs(V, hierarchy)
    element, dim = space.element, hierarchy.pattern.dim

    expected = element.scalar.hats.T @ hierarchy.mesh.corners()
    blocks, offsets = np.divmod(space.by_node(space.dofs), components)
    assert (offsets == np.arange(components)).all()
    for own in np.moveaxis(blocks, 2, 0):
        assert V.tabulate_dof_coordinates()[own, :dim] == pytest.approx(expected, abs=1e-14)
    of_children = space.dofs[:, element.dofmap[:, ::components]] // components
    assert (of_children.ravel() == hierarchy.mesh.owned_rows(V.dofmap.list).ravel()).all()
