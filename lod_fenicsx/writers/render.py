"""Draw fields side by side: python -P render.py GRID.pvtu OUT.png NAME...

plot.py runs this as a script. It must not import the package, which would start MPI.
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyvista
from matplotlib import colors, ticker
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

# A positive field gets a logarithmic scale if its extremes differ by more than this factor.
LOG_SCALE_CONTRAST = 100
PANEL_INCHES = 4.0
DPI = 130
COLOUR_MAPS = {"coefficient": "cividis", "error": "magma", "von_mises": "inferno"}
# The direction from a solid to its viewer, and the directions that point right and up in the
# picture.
EYE = np.array([0.55, -0.7, 0.455])
RIGHT = np.cross([0, 0, 1], EYE) / np.hypot(*EYE[:2])
UP = np.cross(EYE, RIGHT)


@dataclass
class View:
    """The visible faces, moved so that the picture looks down the z axis."""

    surface: Any
    is_solid: bool
    note: str = ""

    @property
    def limits(self) -> np.ndarray:
        """The lower left and the upper right corner of the faces."""
        return np.reshape(self.surface.bounds, (3, 2))[:2].T

    @property
    def aspect(self) -> float:
        """The picture's height over its width. A very thin domain is stretched."""
        width, height = np.ptp(self.limits, axis=0)
        return float(np.clip(height / width, 0.15, 5))


def scalar_field(grid: Any, name: str) -> np.ndarray:
    """Return a scalar field, the length of a vector, or the mean diagonal entry of a tensor."""
    values = np.asarray(grid.get_array(name, preference="point"), float)
    if values.ndim == 1:
        return values
    if values.shape[1] == 9:
        return values[:, ::4].sum(axis=1) / grid.get_cell(0).dimension
    return np.linalg.norm(values, axis=1)


def colour_scale(name: str, values: np.ndarray) -> ScalarMappable:
    """Return a field's colours: logarithmic at a high contrast, and centred for a signed error."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    colour_map = COLOUR_MAPS.get(name, "viridis")
    if high - low <= 1e-12 * abs(high):
        margin = 0.1 * abs(high) or 1.0
        return ScalarMappable(colors.Normalize(low - margin, high + margin), colour_map)
    # A solution that is zero on the boundary up to round-off is not a field of high contrast.
    if name not in ("solution", "mean", "std") and low > 0 and high > LOG_SCALE_CONTRAST * low:
        return ScalarMappable(colors.LogNorm(low, high), colour_map)
    if name == "error" and low < 0:
        bound = max(-low, high)
        return ScalarMappable(colors.Normalize(-bound, bound), "RdBu_r")
    return ScalarMappable(colors.Normalize(low, high), colour_map)


def solid_view(grid: Any) -> View:
    """Return an oblique view with the nearest corner cut away, since boundary values say little."""
    low, high = np.reshape(grid.bounds, (3, 2)).T
    size = high - low
    stretch = np.maximum(1.0, np.round(0.4 * size.max() / size))
    in_corner = np.all((grid.cell_centers().points - (low + high) / 2) * EYE > 0, axis=1)
    kept = grid if in_corner.all() else grid.extract_cells(~in_corner)
    surface = kept.extract_surface(algorithm="dataset_surface")
    surface.points = ((surface.points - low) * stretch / size.max()) @ np.array([RIGHT, UP, EYE]).T
    notes = [f"{axis} × {by:g}" for axis, by in zip("xyz", stretch, strict=True) if by > 1]
    return View(surface, is_solid=True, note=", ".join(["corner cut away", *notes]))


def paint(axes: Any, view: View, name: str, scale: ScalarMappable) -> None:
    """Paint a field on the visible faces, from back to front."""
    surface = view.surface.triangulate()
    triangles = surface.regular_faces
    corners = np.asarray(surface.points)[triangles]
    values = np.asarray(surface.get_array(name, preference="point"))
    colour_map = scale.cmap.with_extremes(bad="darkgray")
    shades: Any = np.asarray(colour_map(scale.norm(values)), np.float32)
    shades = shades[triangles] if name in surface.point_data else shades[:, None].repeat(3, axis=1)
    order = np.arange(len(triangles))
    if view.is_solid:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = np.abs(normals @ [0.0, 0.6, 0.8]) / np.linalg.norm(normals, axis=1)
        shades[..., :3] *= 0.7 + 0.3 * facing[:, None, None]
        order = np.argsort(corners[:, :, 2].mean(axis=1))
    # Each triangle has corners of its own, so that a field on cells can jump.
    x, y, _ = corners.reshape(-1, 3).T
    faces = TriMesh(Triangulation(x, y, 3 * order[:, None] + np.arange(3)), in_layout=False)
    faces.set_facecolor(shades.reshape(-1, 4))
    axes.add_collection(faces, autolim=False)


def draw_maps(grid: Any, scales: dict[str, ScalarMappable]) -> Figure:
    """Return a figure with a colour map of each field on a 2D or 3D grid."""
    if grid.get_cell(0).dimension == 3:
        view = solid_view(grid)
    else:
        view = View(grid.extract_surface(algorithm="dataset_surface"), is_solid=False)
    width, height = PANEL_INCHES * view.aspect**-0.5, PANEL_INCHES * view.aspect**0.5
    rows, columns = (len(scales), 1) if view.aspect < 0.4 else (1, len(scales))
    figure = Figure((columns * (width + 1.4), rows * (height + 0.8)), layout="compressed")
    for axes, name in zip(figure.subplots(rows, columns, squeeze=False).flat, scales, strict=True):
        paint(axes, view, name, scales[name])
        axes.set(xlim=view.limits[:, 0], ylim=view.limits[:, 1], aspect="auto")
        axes.set_box_aspect(view.aspect)
        axes.set_title(name, parse_math=False)
        if view.is_solid:
            axes.set_axis_off()
        bar = figure.colorbar(scales[name], ax=axes, aspect=25 * min(1, view.aspect) ** 0.5)
        if isinstance(bar.formatter, ticker.ScalarFormatter):
            bar.formatter.set_powerlimits((-3, 4))
    if view.note:
        figure.supxlabel(view.note, fontsize="small", color="gray")
    return figure


def draw_graphs(grid: Any, scales: dict[str, ScalarMappable]) -> Figure:
    """Return a figure with a graph of each field on a 1D grid."""
    figure = Figure((1.2 * PANEL_INCHES * len(scales), 0.9 * PANEL_INCHES), layout="constrained")
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
    x = np.asarray(grid.points)[:, 0]
    cells = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    order = np.argsort(x[cells[:, 0]])
    nodes = cells[order].ravel()
    for axes, name in zip(figure.subplots(1, len(scales), squeeze=False).flat, scales, strict=True):
        values = np.asarray(grid.get_array(name, preference="point"))
        is_on_points = name in grid.point_data
        axes.plot(x[nodes], values[nodes] if is_on_points else values[order].repeat(cells.shape[1]))
        is_log = isinstance(scales[name].norm, colors.LogNorm)
        axes.set(xlabel="x", yscale="log" if is_log else "linear")
        axes.set_title(name, parse_math=False)
    return figure


def deform(grid: Any, displacement: np.ndarray) -> str:
    """Displace the grid's points, and return a caption. A tiny displacement is magnified."""
    share = np.linalg.norm(displacement, axis=1).max() / grid.length
    factor = float(f"{0.07 / share:.0e}") if 0 < share < 0.03 else 1.0
    grid.points = grid.points + factor * displacement
    return "Deformed" + (", true to scale" if factor == 1 else f", {factor:g} times magnified")


def main(grid_file: str, png: str, *names: str) -> None:
    """Read the grid, and save the picture."""
    source = pyvista.read(grid_file)
    grid = pyvista.UnstructuredGrid()
    grid.copy_structure(source)
    note = deform(grid, source["solution"]) if "von_mises" in names else ""
    scales = {}
    for name in names:
        values = scalar_field(source, name)
        (grid.point_data if name in source.point_data else grid.cell_data)[name] = values
        scales[name] = colour_scale(name, values)
    is_line = grid.get_cell(0).dimension == 1
    figure = draw_graphs(grid, scales) if is_line else draw_maps(grid, scales)
    if note:
        figure.suptitle(note, fontsize="small", color="gray")
    figure.savefig(png, format="png", dpi=DPI, bbox_inches="tight")


if __name__ == "__main__":
    main(*sys.argv[1:])
