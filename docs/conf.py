"""Sphinx builds the manual from the Markdown that GitHub shows. What only Sphinx understands is added here."""

import ast
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import firedrake_dln

ROOT = Path(__file__).parents[1]

project, release = "firedrake-dln", firedrake_dln.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "examples/README.md"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, napoleon_use_ivar, napoleon_use_rtype = "code", "none", True, False
html_theme, html_title, html_show_copyright = "furo", project, False
html_math_renderer, html_static_path, html_css_files = "mathml", ["static"], ["site.css"]

#: The documented members of each class. The others serve the package itself.
MEMBERS = {
    "DLNTimeStepper": "advance, restart, set_history, interpolate, discrete_energy, solver_stats, solver, startup",
    "FilteredStepper": "set_history",
    "BackwardEulerStep": "u_extrapolated, boundary_value",
    "AdaptiveStepper": "advance",
    "RichardsonStepper": "advance, global_error, extrapolated",
    "RemeshingStepper": "advance, modify, mesh",
    "FreeEnergy": "variation",
    "Output": "start",
    "Result": "steps, rejections, save_csv, plot",
}


def contents(readme: str) -> str:
    """Return the site's navigation, with a group for each of the README's tables of pages."""
    groups = []
    for caption, rows in re.findall(r"^\| (\w+) \| holds \|\n((?:\|.*\n)+)", readme, re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[[^]]+\]\(([^)]+)\.md\)", rows, re.MULTILINE))
        groups.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "\n".join(groups)


def api(_: str) -> str:
    """Return a section with the docstring of each public name."""
    sections = ["## Docstrings"]
    for name in sorted(firedrake_dln.__all__, key=str.lower):
        kind = "autoclass" if isinstance(getattr(firedrake_dln, name), type) else "autofunction"
        members = f"   :members: {MEMBERS[name]}\n   :inherited-members:\n" if name in MEMBERS else ""
        sections.append(f"```{{eval-rst}}\n.. {kind}:: firedrake_dln.{name}\n{members}```")
    return "\n\n".join(sections)


def examples(index: str) -> str:
    """Return a section for each script of the index, with its picture and its source."""
    sections = []
    for name in re.findall(r"\]\((\w+\.py)\)", index):
        source = (ROOT / "examples" / name).read_text(encoding="utf-8")
        sections += [f"## {name}", ast.get_docstring(ast.parse(source)).split("\n\n")[0]]
        for picture in re.findall(r'picture="(\w+\.png)"', source):
            if (ROOT / "docs" / "pictures" / picture).exists():
                sections.append(f"![The picture of {name}](../docs/pictures/{picture})")
        sections += ["<details><summary>Source</summary>", f"```{{literalinclude}} {name}\n```", "</details>"]
    return "\n\n".join(sections)


def extend(app: object, page: str, source: list[str]) -> None:
    """Append to a page what GitHub could not show."""
    if addition := {"README": contents, "docs/reference": api, "examples/README": examples}.get(page):
        source[0] += "\n" + addition(source[0])


def add_index(app: object, error: Exception | None) -> None:
    """Let the site open at the README."""
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def write_formula(writer: object, node: nodes.Element) -> None:
    """Write a formula as MathML, which a browser shows without a script from the network."""
    latex = node.astext().replace("{aligned}", "{align*}")  # The converter knows only the second.
    formula = convert(latex, display="block" if isinstance(node, nodes.math_block) else "inline")
    if "\\" in formula:
        raise ValueError(f"latex2mathml does not know a command in {latex}")
    writer.body.append(formula)
    raise nodes.SkipNode


def setup(app: object) -> None:
    """Register the hooks."""
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", extend)
    app.connect("build-finished", add_index)
