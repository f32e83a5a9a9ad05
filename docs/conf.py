"""Sphinx builds the site from the checkout's root, so that links work as they do between files."""

project = "cvxdro"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "examples/course/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "cvxdro"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "remove"

default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

# Classes also have members that only CVXPY or the package itself calls.
PUBLIC_MEMBERS = {
    *("bounds", "program", "plot", "apply", "loc", "on_fresh_points", "summary", "latex"),
    *("fit", "rows_for", "decide", "predict", "score", "get_params", "set_params"),
    *("constraints", "sample", "multipliers", "project", "unpack", "record"),
    *("to_frame", "to_latex"),
}


def is_hidden(app, what, name, member, skip, options):
    return skip or (what in ("class", "exception") and name not in PUBLIC_MEMBERS)


def setup(app):
    app.connect("autodoc-skip-member", is_hidden)
