"""A nonlinear response curve against plain DOLFINx with GAMG. It prints a Markdown table.

Both sides work to four digits. The peer is told its true error for free, and stops the moment that
is small enough.
"""

import time
from typing import Any

from harness import table

TOLERANCE = 5e-5


def _composite(domain: Any, size: int) -> tuple[Any, Any]:
    """F and u for blobs of contrast 20, whose conductivity grows with the gradient."""
    import numpy as np
    import ufl
    from dolfinx import fem
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(np.random.default_rng(0).normal(size=(size, size)), 4)
    image = np.where(noise > np.quantile(noise, 0.6), 20.0, 1.0)
    k, u = (fem.Function(fem.functionspace(domain, kind)) for kind in (("DG", 0), ("Lagrange", 1)))
    k.interpolate(lambda x: image[tuple((x[:2] * size).astype(int))])
    g, v = ufl.grad(u), ufl.TestFunction(u.function_space)
    return k * (1 + ufl.dot(g, g)) * ufl.dot(g, ufl.grad(v)) * ufl.dx(degree=2), u


def plain_curve(size: int, gradients: Any, truths: Any, options: dict[str, Any]) -> float:
    """Time plain DOLFINx. Each solve starts from the last solution, scaled to the new gradient."""
    from types import SimpleNamespace

    import numpy as np
    import ufl
    from dolfinx import fem
    from peer import fine_problem
    from problems import unit_box

    domain = unit_box("quadrilateral", size)
    start, (F, u) = time.perf_counter(), _composite(domain, size)
    V, x = u.function_space, u.function_space.tabulate_dof_coordinates()[:, 0]
    u.x.array[:], values, last = x, fem.Function(V), 1.0
    bcs = [fem.dirichletbc(values, np.flatnonzero(np.abs(x - 0.5) > 0.5 - 1e-9).astype(np.int32))]
    data = SimpleNamespace(F=F, u=u, bcs=bcs, law="curve", is_linear=False)
    solver = fine_problem(data, "gamg", options, f"curve{id(data)}_")
    flux = fem.form(ufl.action(F, u.copy()))
    for gradient, truth in zip(gradients, truths, strict=True):
        u.x.array[:] *= gradient / last
        values.x.array[:], last = gradient * x, gradient
        for _ in range(30):
            solver.solve()
            now = time.perf_counter()
            is_done = abs(fem.assemble_scalar(flux) / truth - 1) <= TOLERANCE
            start += time.perf_counter() - now
            if is_done:
                break
        else:
            return float("inf")
    return time.perf_counter() - start


def curve(count: int = 20) -> None:
    from mpi4py import MPI  # noqa: F401

    import numpy as np
    from measure import timed
    from problems import unit_box

    import lod_fenicsx as lod

    gradients = np.linspace(0, 1, count + 1)[1:]

    def ours(meshes: Any, size: int, points: int, **options: Any) -> np.ndarray:
        given = [[g, 0] for g in gradients[:points]]
        found = lod.effective(
            *_composite(meshes.fine, size), meshes, "insulated", gradients=given, **options
        )
        return np.array(found.responses)[:, 0]

    # The small round compiles.
    for size, points in ((256, 2), (512, count)):
        meshes = lod.NestedMesh(unit_box("quadrilateral", size // 16), 16)
        seconds, fluxes = timed(lambda: ours(meshes, size, points))  # noqa: B023
        truths, step = ours(meshes, size, points, tolerance=1e-8), {"snes_type": "ksponly"}
        plain = min(
            plain_curve(size, gradients[:points], truths, step | {"ksp_rtol": rtol})
            for rtol in (1e-2, 1e-3)
        )
    row = [seconds, plain, plain / seconds, float(np.abs(fluxes / truths - 1).max())]
    table(f"{count} responses on 512²", ["ours, s", "GAMG, s", "times faster", "true error"], [row])


if __name__ == "__main__":
    curve()
