"""Sphinx's settings, for build.py."""

import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.inspect import stringify_signature

import jaxsimopt as jso

PUBLIC = Path(__file__).parents[2] / "tests" / "public_api.txt"
logger = logging.getLogger(__name__)

project = "jaxsimopt"
release = jso.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_click",
]
include_patterns = ["*.md", "docs/**"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings mark code with single backticks
add_module_names = False
autoclass_content = "class"
autodoc_inherit_docstrings = True
autosummary_generate = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script for it."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    if "\\" in markup:  # the converter passes an unknown command on as text
        logger.warning("Unknown LaTeX in %s", node.astext(), location=node)
    writer.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def hide_private_arguments(
    app: Sphinx, what: str, name: str, value: Any, options: Any, text: str | None, returns: Any
) -> tuple[str, None] | None:
    if what != "class" or not re.search(r"[( ]_\w+[:=,)]", text or ""):
        return None
    kept = [p for p in inspect.signature(value).parameters.values() if not p.name.startswith("_")]
    return stringify_signature(inspect.Signature(kept), unqualified_typehints=True), None


def check_every_public_name_has_an_entry(app: Sphinx, environment: Any) -> None:
    """A field counts if it is an argument in its class's entry."""
    entries = environment.get_domain("py").objects
    lines = PUBLIC.read_text().splitlines()
    arguments = {".".join(m.groups()) for line in lines if (m := re.match(r"(\S+)\((\w+)\)", line))}
    for name in lines:
        if re.fullmatch(r"[\w.]+", name):
            owner = name.rpartition(".")[0]
            is_field = name in arguments and f"jaxsimopt.{owner}" in entries
            if not is_field and f"jaxsimopt.{name}" not in entries:
                logger.warning("The reference has no entry for %s", name)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("env-check-consistency", check_every_public_name_has_an_entry)
