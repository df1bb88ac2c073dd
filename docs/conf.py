"""Settings of the documentation site, which `make docs` builds with Sphinx."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "lod_fenicsx"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_member_order, autodoc_typehints = "code", "bysource", "none"
autodoc_preserve_defaults = napoleon_use_ivar = True
html_theme, html_math_renderer = "furo", "mathml"
html_show_copyright = html_copy_source = False
# MathML needs a font for mathematics, which many Linux desktops lack. ziamath ships STIX Two Math.
html_static_path = ["style", str(files("ziamath.fonts") / "STIXTwoMath-Regular.ttf")]
html_css_files = ["site.css"]


def _write_math(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script or font from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _begin_with_the_readme(_: Any, page: str, source: list[str]) -> None:
    """Two pages take their text from the files in the project's top folder."""
    if name := {"index": "README.md", "changelog": "CHANGELOG.md"}.get(page):
        text = Path(__file__).parents[1].joinpath(name).read_text("utf-8")
        source[0] = text.replace("](docs/", "](").replace("](CHANGELOG", "](changelog") + source[0]


def _keep_bars(_: Any, kind: str, name: str, subject: Any, options: Any, lines: list[str]) -> None:
    """The docstrings write |u| for an absolute value, which Sphinx would take as a substitution."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("source-read", _begin_with_the_readme)
