"""The fine cells, facets or vertices over which an integral is taken."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.forms import get_integration_domains

from lod_fenicsx.errors import InputError
from lod_fenicsx.kernels.tabulate import Domain
from lod_fenicsx.mesh.hierarchy import Hierarchy

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "vertex": "dP"}


def integration_domain(
    form: ufl.Form, integral_type: str, subdomain: int, hierarchy: Hierarchy
) -> Domain:
    """The domain of one of the form's integrals. A negative `subdomain` stands for everywhere."""
    if subdomain >= 0:
        tags = _tags(form, integral_type, subdomain, hierarchy)
        entities = _tagged(tags, integral_type, subdomain)
    elif integral_type == "cell":
        return Domain(np.zeros(0, np.int64), np.zeros((0, 2), np.int32))
    elif integral_type == "exterior_facet":
        entities = hierarchy.fine_facets(hierarchy.on_boundary)
    else:
        vertices = np.arange(hierarchy.fine.topology.index_map(0).size_local, dtype=np.int32)
        entities = _tagged(dmesh.meshtags(hierarchy.fine, 0, vertices, 0), integral_type, 0)
    entities = entities[np.argsort(entities[:, 0], kind="stable")]
    bounds = np.arange(hierarchy.cell_count + 1) * hierarchy.pattern.child_count
    return Domain(np.searchsorted(entities[:, 0], bounds), entities)


def _tags(
    form: ufl.Form, integral_type: str, subdomain: int, hierarchy: Hierarchy
) -> dmesh.MeshTags | list:
    measure = f"{_MEASURES[integral_type]}({subdomain})"
    given = [i.subdomain_data() for i in form.integrals_by_type(integral_type)]
    given = [data for data in given if data is not None]
    if not given:
        raise InputError(f"F integrates over {measure}, but the measure has no subdomain_data.")
    if any(data is not given[0] for data in given):
        raise InputError(f"All {integral_type} integrals of F must share one subdomain_data.")
    tags, topology = given[0], hierarchy.fine.topology
    dim = {"cell": topology.dim, "exterior_facet": topology.dim - 1, "vertex": 0}[integral_type]
    if not isinstance(tags, list) and (
        tags.topology is not topology._cpp_object or tags.dim != dim
    ):
        raise InputError(
            f"The subdomain_data of {measure} must be tags of dimension {dim} on meshes.fine."
            + " meshes.refine_tags carries coarse tags there." * (integral_type != "vertex")
        )
    return tags


def _tagged(tags: dmesh.MeshTags | list, integral_type: str, subdomain: int) -> np.ndarray:
    """The (fine cell, local facet or vertex) pairs of a subdomain."""
    domains = dict(get_integration_domains(fem.IntegralType[integral_type], tags, [subdomain]))
    entities = np.asarray(domains.get(subdomain, []), dtype=np.int32)
    if integral_type == "cell":
        return np.column_stack([entities, np.zeros_like(entities)])
    return entities.reshape(-1, 2)
