"""Sphinx's settings: sphinx-build -W docs build/manual.

The pages are plain Markdown, which GitHub shows too. What only Sphinx understands, the table of
contents and the reference, is added to them as they are read.
"""

import importlib.metadata
import re

from sphinx.application import Sphinx

import jaxcsi

project = "jaxcsi"
release = importlib.metadata.version("jaxcsi")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "special-members": "__call__"}
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_rtype = False
napoleon_attr_annotations = False  # the signature has the types, whose "*batch" would be markup
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

# The first section with a prefix of its module takes a name, so a new name needs no line here.
SECTIONS = {
    "One trial, and your own function": ("api.stages", "api.function", "study.setup", "trial"),
    "Studies": ("api.studies", "api.trials", "api.timing", "api.check", "study", "io.study", "run"),
    "Results and figures": (
        *("api.analysis", "api.required_snr", "api.figures", "api.export", "io.results"),
    ),
    "Your own files": ("api", "io", "data"),
    "The link and its pilots": ("link", "paths", "dmrs", "pusch"),
    "Channels": ("channel",),
    "Statistical CSI": ("scsi", "database"),
    "Estimators": ("estimators", "_tracing"),
    "Detectors": ("receiver",),
    "Metrics": ("metrics",),
    "Errors": ("errors",),
}


def section_of(name: str) -> str:
    """The title under which a public name is described."""
    module = getattr(jaxcsi, name).__module__.removeprefix("jaxcsi.")
    for title, prefixes in SECTIONS.items():
        if module.startswith(prefixes):
            return title
    raise LookupError(f"{name} is in jaxcsi.{module}; add that to SECTIONS in docs/conf.py.")


def reference() -> str:
    """Every public name, under its section's title."""
    lines = []
    for title in SECTIONS:
        lines += [f"## {title}", "```{eval-rst}"]
        for name in (name for name in jaxcsi.__all__ if section_of(name) == title):
            kind = "class" if isinstance(getattr(jaxcsi, name), type) else "function"
            lines.append(f".. auto{kind}:: jaxcsi.{name}")
        lines.append("```")
    return "\n".join(lines)


def contents(index: str) -> str:
    """The pages that the index links to, under its headings. Sphinx reports any that it lacks."""
    lines, listed = [], {"index"}
    for section in re.split(r"^## ", index, flags=re.M)[1:]:
        linked = dict.fromkeys(re.findall(r"\]\(([\w-]+)\.md\)", section))
        pages = [page for page in linked if page not in listed]
        listed.update(pages)
        lines += ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", *pages, "```"]
    return "\n".join(lines)


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    """Add to a page what GitHub could not show."""
    if page in ("index", "api"):
        source[0] += "\n" + (contents(source[0]) if page == "index" else reference())


def without_aliases(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """Skip the fields of a named tuple, which the docstring of their class describes."""
    return (member.__doc__ or "").startswith("Alias for field") or None


def shortened(app: Sphinx, *arguments: str | None) -> tuple[str | None, ...]:
    """A signature and its result's type, with JAX's long unions under their usual names."""

    def short(text: str) -> str:
        text = re.sub(r"[~\w.]*Array \| [~\w.| ]*\| complex", "ArrayLike", text)
        return re.sub(r"[~\w.]*Key\[[^]]*\]( \| [~\w.]*UInt32\[[^]]*\])+", "PRNGKeyArray", text)

    return tuple(text and short(text) for text in arguments[-2:])


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", complete)
    app.connect("autodoc-skip-member", without_aliases)
    app.connect("autodoc-process-signature", shortened)
