"""Settings for Sphinx. `make docs` builds the site."""

from importlib.metadata import version as installed_version

project = "lightning_ssrcps"
release = installed_version("lightning-ssrcps")
copyright = "the authors of lightning_ssrcps"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # so that links to a heading work on the site as in the plain files
default_role = "literal"  # docstrings mark code with single backticks, as Markdown does

autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["code.css"]
