"""The site's settings. Its sources are the README, `docs/` and `notebooks/`, as they stand."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "jaxpf"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.png", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "site"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
    "contents",
    "reference",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "literal"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {"top_of_page_buttons": ["view"]}
html_static_path = ["static"]
html_css_files = ["jaxpf.css"]
html_sourcelink_suffix = ""
html_show_copyright = html_use_index = False
