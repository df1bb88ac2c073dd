"""Seeded random commands on meshes so small that ranks are left without cells or unknowns."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from curved import unit_box, write_vtu
from models import CELL_TYPES, DIMENSION

KINDS = ("steady", "series", "time", "study", "effective")
LAWS = {
    "linear": {"conductivity": "k"},
    "nonlinear": {"conductivity": "k * (1 + 0.3 * u**2)"},
    "elastic": {"flux": "hooke(grad_u, k, 0.3)"},
}
# Each is drawn in a quarter of the cases that get any.
OPTIONS = {
    "layers": [0, 1, 2],
    "formulation": ["petrov_galerkin"],
    "linearization": ["kacanov"],
    "linearize_at": ["lod", "coarse_fem", "lod_coarse"],
    "interpolation": ["l2", "weighted"],
    "corrector_solver": ["petsc", "condensed"],
    "cascade": [1],
    "update_tolerance": [0.1],
    "source_correction": [True],
    "estimate": [False, True],
    "low_memory": [True],
    "reuse_jacobian": [False, True],
    "start": ["basis", "guess"],
}


@dataclass
class Combination:
    """A case, and how it is run.

    Attributes:
        traits: The kinds of problem that it stands for.
        flags: Of the command.
        is_restarted: Whether a second command resumes the first, or loads what that has saved.
    """

    seed: int
    kind: str
    tables: dict
    traits: set
    flags: list
    is_restarted: bool

    @property
    def tolerance(self):
        return self.tables["method"].get("tolerance")

    def lines(self, name, **method):
        """Write the case file, and return the command lines whose results go to `folder(name)`."""
        tables, out = self.tables | ({"method": method} if method else {}), self.folder(name)
        if "curved" in self.traits:
            mesh, file = dict(tables["mesh"]), f"{self.seed}.vtu"
            write_vtu(file, unit_box(mesh["cell_type"], mesh.pop("cells")), _swirled)
            tables = tables | {"mesh": mesh | {"file": file}}
        Path(f"{out}.toml").write_text("".join(f"{k} = {_toml(v)}\n" for k, v in tables.items()))
        command = self.kind if self.kind in ("study", "effective") else "solve"
        words = [command, f"{out}.toml", "-o", out, *self.flags]
        if not self.is_restarted:
            return [words]
        if self.kind == "time":
            half = "--set", "time.end=0.1", "--set", "time.outputs=1"
            return [[*words, *half], [*words, "--resume"]]
        return [words + ["--basis", f"{out}.lod"] * (command == "solve")] * 2

    def folder(self, name):
        return f"{self.seed}-{name}"

    def grounds_for_refusal(self):
        """The words of which a refusal must have one. Without any, the case has to work."""
        mesh, method, time = (self.tables.get(key) for key in ("mesh", "method", "time"))
        cells = dict(zip("xyz", mesh.get("cells", ()), strict=False))
        periodic = cells if "periodic" in self.flags else mesh.get("periodic", ())
        is_vector = bool(self.traits & {"elastic", "two fields"})
        grounds = {
            "low_memory": "low_memory" in method
            and ("update_tolerance" in method or method.get("check") == "adaptive"),
            'start = "guess"': method.get("start") == "guess" and not self.tolerance,
            'start = "basis"': method.get("start") == "basis" and time and self.tolerance,
            "kacanov": is_vector and "linearization" in method,
            "components": is_vector and self.kind == "study",
            "Insulated": is_vector and "insulated" in self.flags,
            "source_correction": "source_correction" in method
            and time
            and not (self.tolerance or "step" in time),
            "periodic": mesh.get("refinement") == 1 and 1 in map(cells.get, periodic),
            "mean is for a scalar": "mean" in method and is_vector,
            # The source may miss its balance on the active cells.
            "must sum to zero": "mean" in method,
            # On so few cells, a well's nodes may be all that a point source has.
            "fixes u, so it would have no effect": "point_source" in self.tables
            and any("<" in str(entry["on"]) for entry in self.tables.get("boundary", ())),
        }
        return [word for word, holds in grounds.items() if holds]


def combination(seed, cell_types=CELL_TYPES, laws=tuple(LAWS), terms=("", "reaction", "robin")):
    """The kind of command follows from the seed, and all else is drawn."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    cell_type = pick(*cell_types)
    dim = DIMENSION[cell_type]
    axes, law = "xyz"[:dim], pick(*(law for law in laws if dim > 1 or law != "elastic"))
    cells = [pick(1, 1, 2, 2, 3, 5 - dim) for _ in axes] if pick(0, 1, 1) else [1] * dim
    mesh = {"cells": cells, "refinement": pick(1, 2, 3, 3, 6 - dim), "cell_type": cell_type}
    periodic = [axis for axis in axes if pick(0, 1)] if kind != "effective" and pick(0, 1) else []
    along = next((axis for axis in axes if axis not in periodic), None)
    inactive = pick(None, None, "end", "pore" if dim > 1 else None)
    hole = {
        None: "0 > 1",
        "end": f"{along or 'x'} > 0.7",
        "pore": " and ".join(f"0.34 < {axis} and {axis} < 0.66" for axis in axes),
    }[inactive if np.prod(np.multiply(cells, mesh["refinement"]) > 2) else None]
    wave = " + ".join(f"{factor} * {axis}" for factor, axis in zip((17, 11, 7), axes, strict=False))
    tables = {
        "mesh": mesh | ({"periodic": periodic} if periodic else {}),
        "parameters": {"a": 1.0},
        "fields": {"k": f"where({hole}, 0, {pick(3, 3, 1e4)} ** (0.5 + 0.5 * sin({wave})))"},
        "equation": LAWS[law] | ({"components": dim} if law == "elastic" else {}),
        "method": {"tolerance": pick(1e-2, 1e-4)} if pick(0, 1) else {},
    }
    traits = {kind, cell_type, law, "tolerance" if tables["method"] else "no tolerance"}
    traits |= {"periodic"} if periodic else set()
    traits |= {"inactive"} if hole != "0 > 1" else set()
    # These two are drawn apart, so that each seed keeps the rest of its case.
    has_fields, is_curved = np.random.default_rng([1, seed]).random(2) < [0.5, 0.5]
    if law == "linear" and has_fields and "elastic" in laws:
        tables["equation"] = {"components": 2, "flux": "k * matrix(1, 0, 0, 1e3) * grad_u"}
        traits.add("two fields")
    if kind == "effective":
        flags = ["--boundary", pick("periodic", "linear", "insulated")]
        if law == "nonlinear":
            tables["equation"] = {"conductivity": "k * (1 + 0.3 * dot(grad_u, grad_u))"}
            tables["effective"] = {"gradients": [[g] + [0] * (dim - 1) for g in (0.1, 0.2)]}
        return Combination(seed, kind, tables, traits, flags, False)

    _load(tables, pick, along, pick(*terms), kind == "time")
    method = tables["method"]
    if "tolerance" in method and (check := pick(None, "always", "adaptive", "adaptive")):
        method["check"] = check
    if pick(0, 1, 1):
        method |= {key: pick(*values) for key, values in OPTIONS.items() if pick(1, 0, 0, 0)}
    if "tolerance" not in method and kind != "study":
        method.setdefault("formulation", "galerkin")
    if kind == "series":
        tables["series"] = {"parameters": {"a": np.linspace(0.5, 1.2, pick(3, 8)).tolist()}}
        if pick(0, 0, 1):
            tables["fields"]["k"] += " * (1 + a * x)"
    if kind == "time":
        tables["equation"]["storage"] = "u"
        tables["time"] = {"end": 0.2, "outputs": 2, "scheme": pick("bdf2", "euler")}
        # Only a run with a tolerance needs enough steps to learn from.
        fixed = {"step": 0.02 if "tolerance" in method else 0.05}
        tables["time"] |= pick(fixed, fixed, {"step_tolerance": 0.03})
    flags = ["--layers", "0", "1"] if kind == "study" else ["--reference"] * (kind != "time")
    is_restarted = pick(False, False, True)
    traits |= _complicate(tables, pick, kind)
    may_curve = dim > 1 and (min(cells) > 1 or not periodic) and "image" not in traits
    if is_curved and may_curve and kind != "study":
        traits.add("curved")
    return Combination(seed, kind, tables, traits, flags, is_restarted)


def _swirled(x):
    """Moves only the inside of the unit box."""
    return x + 0.03 * np.sin(np.pi * x).prod(axis=1, keepdims=True)


def _complicate(tables, pick, kind):
    """Perhaps add one thing that changes the mesh, its fixed nodes or its active cells."""
    mesh, fields = tables["mesh"], tables["fields"]
    dim, count = len(mesh["cells"]), tables["equation"].get("components")
    extra = pick(None, None, None, "image", "well", "basis function", "closing")
    is_fine = min(mesh["cells"]) * mesh["refinement"] > 2 and "mean" not in tables["method"]
    if extra == "image" and is_fine and "periodic" not in mesh:
        # No refinement above 1 divides five voxels into several cells, so the mesh is padded.
        tables["mesh"] = {"refinement": pick(2, 3), "cell_type": mesh["cell_type"]}
        fields["r"] = {"random": "uniform", "low": 1, "high": 2, "cells": [5] * dim, "seed": 1}
        fields["k"] += " * r"
    elif extra == "well" and is_fine and "boundary" in tables:
        near = " and ".join(f"0.15 < {axis} and {axis} < 0.45" for axis in "xyz"[:dim])
        well = {"on": near, "inside": True, "value": [1] * count if count else 1}
        tables["boundary"].append(well)
    elif extra == "basis function" and min(mesh["cells"]) > 1 and kind != "study":
        tables["output"]["basis_functions"] = [[0.5] * dim]
    elif extra == "closing" and is_fine and kind == "series":
        fields["k"] += " * (1 - (a > 0.9) * (x > 0.7))"
    else:
        return set()
    return {extra}


def _load(tables, pick, along, term, has_storage):
    """Add sources and conditions, with something among them that fixes the level of u."""
    equation, dim = tables["equation"], len(tables["mesh"]["cells"])
    count = equation.get("components")

    def each(value):
        return [value] * count if count else value

    tables["fields"]["f"] = "a * (1 + 3 * cos(2 * pi * x))"
    equation["source"] = each("f")
    if term == "reaction":
        equation["reaction"] = "2 * u"
    ends = pick("all", "one", "both", "none") if along else "none"
    if along and (term == "robin" or ends != "all"):
        low, high = {"on": f"{along}min"}, {"on": f"{along}max"}
        low |= {"inflow": each(0)} if ends == "none" else {"value": each("0.3 * a")}
        high |= {"value": each(0)} if ends == "both" else {"inflow": each(0)}
        if term == "robin":
            low = {"on": low["on"], "inflow": "-2 * u"}
        tables["boundary"] = [low, high]
    is_held = term == "reaction" or (along and (term == "robin" or ends != "none"))
    if not (is_held or has_storage):
        tables["method"]["mean"], tables["fields"]["f"] = 0.3, "a * sin(2 * pi * x)"
    elif pick(0, 0, 1):
        tables["point_source"] = [{"at": [0.21, 0.13, 0.17][:dim], "rate": each(0.5)}]
    tables["output"] = {"probes": {"p": [0.1, 0.2, 0.3][:dim]}}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)
