"""Builds the manual with no network: `sphinx-build -W docs build/manual`.

`-D plot_gallery=0` skips running the examples.
"""

import importlib
import inspect
import logging
import re
import shutil
from pathlib import Path

from sphinx.util.logging import getLogger
from sphinx_gallery.scrapers import figure_rst

import tmsnet

DOCS = Path(__file__).parent
# The examples write beside themselves, so they run in a copy.
EXAMPLES = DOCS.parent / "build" / "examples"
PACKAGES = (
    "pipeline io clean tep emg head source connectivity stats group viz report simulate errors"
)

project, release = "tmsnet", tmsnet.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["gallery/sg_execution_times.rst", "sg_execution_times.rst"]
default_role = "literal"
highlight_language = "none"
myst_heading_anchors = 3

html_theme = "furo"
html_title = f"tmsnet {release}"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch them from a folder

autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def saved_pictures(block, variables, gallery):
    """Show the PNG files that a block of an example has saved."""
    saved = sorted(EXAMPLES.glob("*.png"), key=lambda path: path.stat().st_mtime)
    moved = [shutil.move(path, next(variables["image_path_iterator"])) for path in saved]
    return figure_rst(moved, gallery["src_dir"])


suppress_warnings = ["config.cache"]  # a function among the settings cannot be pickled
sphinx_gallery_conf = {
    "examples_dirs": str(EXAMPLES),
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": [saved_pictures],
    "abort_on_example_error": True,
    "run_stale_examples": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "capture_repr": (),
}


def write_api_pages(app):
    """A page for each package, with a table of its public names and then their docstrings."""
    folder = DOCS / "reference" / "api"
    folder.mkdir(exist_ok=True)
    for package in ["tmsnet", *(f"tmsnet.{name}" for name in PACKAGES.split())]:
        module = importlib.import_module(package)
        values = {name: getattr(module, name) for name in module.__all__}
        kinds = {name: "function" for name, value in values.items() if inspect.isroutine(value)}
        kinds |= {name: "class" for name, value in values.items() if inspect.isclass(value)}
        if package == "tmsnet.pipeline":
            del kinds["run"], kinds["load"]  # they are on the page of `tmsnet`
        lines = [package, "=" * len(package), "", f".. automodule:: {package}", ""]
        lines += [".. autosummary::", "   :signatures: none", "", *(f"   {n}" for n in kinds), ""]
        for name, kind in kinds.items():
            lines += [f".. auto{kind}:: {name}", "   :members:" * (kind == "class"), ""]
        (folder / f"{package}.rst").write_text("\n".join(lines), encoding="utf-8")


def skip_fields(app, what, name, value, skip, options):
    """A class's docstring already lists its fields."""
    return skip or not (inspect.isroutine(value) or isinstance(value, property))


def hide_long_signatures(app, what, name, value, options, signature, returns):
    return ("", None) if what == "class" and signature else None


def refuse_remote_files(app, error):
    """Reading the site must make no request to another machine."""
    remote = re.compile(r"""(\bsrc=|<link[^>]*href=|url\(|@import )["']?(https?:)?//""")
    for path in Path(app.outdir).rglob("*"):
        if path.suffix in (".html", ".css") and remote.search(path.read_text(encoding="utf-8")):
            getLogger(__name__).warning("%s loads a file from the network", path)


def setup(app):
    logging.getLogger("tmsnet").setLevel(logging.WARNING)  # the theme turns on every log
    shutil.rmtree(EXAMPLES, ignore_errors=True)
    shutil.copytree(DOCS.parent / "examples", EXAMPLES)
    app.connect("builder-inited", write_api_pages)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", hide_long_signatures)
    app.connect("build-finished", refuse_remote_files)
