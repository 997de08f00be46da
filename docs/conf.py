"""Sphinx's settings. The pages are plain Markdown, and each demo gets a page that is made from its script."""

import ast
import io
import re
import shutil
from contextlib import redirect_stdout
from pathlib import Path

from pdereg import __version__ as release
from pdereg.cli import main

DOCS = Path(__file__).parent
ROOT = DOCS.parent
GENERATED = DOCS / "generated"
# Pages that live outside this folder.
BORROWED = {"CHANGELOG.md": "changelog.md", "pdereg/data/README.md": "data.md"}
COMMANDS = ("fit", "density", "pca", "predict", "mesh", "sample")

project = "pdereg"
copyright = "2026, the pdereg developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
smartquotes = False  # quotes in docstrings are Python's
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"pdereg {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_domain_indices = False


def demo_page(script):
    """Its docstring and its outer comments as prose, with its picture and its code."""
    source = script.read_text()
    tree = ast.parse(source)
    title, _, story = ast.get_docstring(tree).partition("\n\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    picture = f"images/{script.stem}.png"
    shown = f"![What the demo draws](../{picture})\n\n" if (DOCS / picture).exists() else ""
    parts = [
        f"# {' '.join(title.split()).removesuffix('.')}",
        story,
        f"{shown}This is `demos/{script.name}`.",
    ]
    for index, part in enumerate(re.split(r"((?:^# .*\n)+)", code, flags=re.MULTILINE)):
        is_comment = index % 2 == 1
        if is_comment:
            parts.append(re.sub("^# ", "", part, flags=re.MULTILINE))
        elif part.strip():
            parts.append(f"```python\n{part.strip()}\n```")
    return "---\norphan: true\n---\n" + "\n\n".join(parts) + "\n"


def options_page():
    """What `--help` prints for each command."""
    parts = ["# The command's options"]
    for command in COMMANDS:
        with redirect_stdout(io.StringIO()) as printed:
            main([command, "--help"])
        parts += [f"## pdereg {command}", f"```text\n{printed.getvalue()}```"]
    return "\n\n".join(parts) + "\n"


def generate(_):
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for script in (ROOT / "demos").glob("[a-z]*.py"):
        (GENERATED / f"{script.stem}.md").write_text(demo_page(script))
    (GENERATED / "options.md").write_text(options_page())
    for source, page in BORROWED.items():
        (GENERATED / page).write_text((ROOT / source).read_text().replace("](docs/", "](../"))


def relink(_, __, source):
    """A link that leaves this folder goes to the generated page, so that it works in both forms."""
    source[0] = re.sub(r"\]\(((?:\.\./)*)\.\./demos/(\w+)\.py\)", r"](\1generated/\2.md)", source[0])
    for path, page in BORROWED.items():
        source[0] = source[0].replace(f"](../{path})", f"](generated/{page})")


def bind_units(_, __, source):
    """A narrow column of a table must not part a number from its unit."""
    source[0] = re.sub(r"(?<=\d) (?=(s|GB) \|)", "\N{NO-BREAK SPACE}", source[0])


def as_plain_text(_, __, ___, ____, _____, lines):
    """Formulas hold bars and stars, which mean something else in reStructuredText."""
    for index, line in enumerate(lines):
        parts = line.split("`")
        parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
        lines[index] = re.sub(r"(`[^`]+`)(?=[^\s.,;:)'\"?!/-])", r"\1\\ ", "`".join(parts))


def setup(app):
    app.connect("builder-inited", generate)
    app.connect("source-read", relink)
    app.connect("source-read", bind_units)
    app.connect("autodoc-process-docstring", as_plain_text, priority=600)
