"""The fine cells, facets or vertices over which an integral is taken."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.forms import get_integration_domains

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.quadrature import EVERYWHERE, one_rule_per_kernel, subdomains_of
from lod_fenicsx.kernels.tabulate import IntegrationDomain
from lod_fenicsx.mesh.hierarchy import Hierarchy

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "vertex": "dP"}


class IntegrationEntities(list):
    """Integration entities as DOLFINx takes them. UFL wants subdomain data to have an id."""

    def ufl_id(self) -> int:
        return id(self)


def integration_domain(
    form: ufl.Form, integral_type: str, subdomain: int, hierarchy: Hierarchy
) -> IntegrationDomain:
    """Return the domain of an integral of the form. A negative `subdomain` means everywhere."""
    if subdomain >= 0:
        tags = _tags(form, integral_type, subdomain, hierarchy)
        entities = _tagged(tags, integral_type, subdomain)
        if integral_type == "exterior_facet" and hierarchy.seam is not None:
            entities = _off_the_seam(entities, hierarchy)
    elif integral_type == "cell":
        return IntegrationDomain(np.zeros(0, np.int64), np.zeros((0, 2), np.int32))
    elif integral_type == "exterior_facet":
        entities = hierarchy.outer_facets()
    else:
        vertices = np.arange(hierarchy.mesh.fine.topology.index_map(0).size_local, dtype=np.int32)
        entities = _tagged(dmesh.meshtags(hierarchy.mesh.fine, 0, vertices, 0), integral_type, 0)
    if integral_type == "vertex" and hierarchy.active is not None:
        entities = _in_active_cells(entities, hierarchy, is_chosen=subdomain >= 0)
    return by_coarse_cell(entities, hierarchy.cell_count, hierarchy.pattern.child_count)


def by_coarse_cell(entities: np.ndarray, cells: int, children: int) -> IntegrationDomain:
    """Group (fine cell, local entity) pairs by their coarse cells."""
    entities = entities[np.argsort(entities[:, 0], kind="stable")]
    bounds = np.arange(cells + 1) * children
    return IntegrationDomain(np.searchsorted(entities[:, 0], bounds), entities)


def as_dolfinx_sees_it(form: ufl.Form, hierarchy: Hierarchy) -> ufl.Form:
    """Restate a form for DOLFINx's assembler, which knows no seam or inactive cell. Collective."""
    apart, origins = one_rule_per_kernel(form)
    if hierarchy.seam is None and hierarchy.active is None and not origins:
        return form
    fine, integrals = hierarchy.mesh.fine, []
    domains = {"cell": IntegrationEntities(), "exterior_facet": IntegrationEntities()}
    is_active = fem.Function(fem.functionspace(fine, ("DG", 0)))
    dofs = hierarchy.mesh.owned_rows(is_active.function_space.dofmap.list)[:, 0]
    is_active.x.array[dofs] = 1.0 if hierarchy.active is None else hierarchy.active.ravel()
    for integral in apart.integrals():
        if (kind := integral.integral_type()) == "vertex":
            integrals.append(integral)
            continue
        if hierarchy.active is not None:
            masked = ufl.conditional(ufl.gt(is_active, 0.5), integral.integrand(), 0.0)
            integral = integral.reconstruct(integrand=masked)
        for name in subdomains_of(integral):
            subdomain, listed = origins.get(name, name), domains[kind]
            entities = integration_domain(form, kind, subdomain, hierarchy).entities
            if kind == "cell":
                every = np.arange(len(dofs), dtype=np.int32)
                entities = every if subdomain == EVERYWHERE else entities[:, 0]
            integrals.append(integral.reconstruct(subdomain_id=len(listed), subdomain_data=listed))
            listed.append((len(listed), entities.ravel()))
    return ufl.Form(integrals)


def _off_the_seam(pairs: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """Drop the facets on periodic sides, which are no boundary."""
    strides = np.array([len(hierarchy.pattern.facet_slots), 1], np.int64)
    return pairs[np.isin(pairs @ strides, hierarchy.outer_facets() @ strides)]


def _in_active_cells(pairs: np.ndarray, hierarchy: Hierarchy, is_chosen: bool) -> np.ndarray:
    """Pair each vertex with an active cell, since DOLFINx integrates it in any one of its cells."""
    assert hierarchy.active is not None
    comm, index_map = hierarchy.comm, hierarchy.mesh.fine.geometry.index_map()
    nodes = hierarchy.mesh.fine.geometry.dofmaps[0][pairs[:, 0], pairs[:, 1]]
    names = np.concatenate(comm.allgather(index_map.local_to_global(nodes)))
    local, cells = index_map.global_to_local(names), np.flatnonzero(hierarchy.active)
    corners = hierarchy.mesh.x_dofs.shape[1]
    place = np.full(len(hierarchy.mesh.x) + 1, -1)
    place[hierarchy.mesh.x_dofs[cells]] = corners * cells[:, None] + np.arange(corners)
    ranks = np.where(place[local] >= 0, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, ranks, op=MPI.MIN)
    if is_chosen and (ranks == comm.size).any():
        warn("A point source lies in cells that take no part, and is left out there.")
    return np.column_stack(np.divmod(place[local[ranks == comm.rank]], corners)).astype(np.int32)


def _tags(
    form: ufl.Form, integral_type: str, subdomain: int, hierarchy: Hierarchy
) -> dmesh.MeshTags | list:
    measure = f"{_MEASURES[integral_type]}({subdomain})"
    given = [i.subdomain_data() for i in form.integrals_by_type(integral_type)]
    given = [data for data in given if data is not None]
    if not given:
        raise InputError(
            f"A form integrates over {measure}, but the measure has no subdomain_data."
        )
    if any(data is not given[0] for data in given):
        raise InputError(f"All {integral_type} integrals of a form must share one subdomain_data.")
    tags, topology = given[0], hierarchy.mesh.fine.topology
    dim = {"cell": topology.dim, "exterior_facet": topology.dim - 1, "vertex": 0}[integral_type]
    if not (isinstance(tags, list) or (tags.topology is topology._cpp_object and tags.dim == dim)):
        raise InputError(
            f"The subdomain_data of {measure} must be tags of dimension {dim} on meshes.fine."
            + " meshes.refine_tags carries coarse tags there." * (integral_type != "vertex")
        )
    return tags


def _tagged(tags: dmesh.MeshTags | list, integral_type: str, subdomain: int) -> np.ndarray:
    """Return the (fine cell, local facet or vertex) pairs of a subdomain."""
    domains = dict(get_integration_domains(fem.IntegralType[integral_type], tags, [subdomain]))
    entities = np.asarray(domains.get(subdomain, []), dtype=np.int32)
    if integral_type == "cell":
        return np.column_stack([entities, np.zeros_like(entities)])
    return entities.reshape(-1, 2)
