"""Write the manual's generated parts from the code. MkDocs loads this file as a hook, and checks that they are current.

A generated part stands between `<!-- generated: NAME -->` and `<!-- end -->`, so that each page reads as a plain file.
"""

import inspect
import logging
import re
import textwrap
from collections.abc import Callable
from pathlib import Path

import griffe
from mkdocs.structure.pages import Page

import gpuagg
from gpuagg.analysis.steady import SteadyGroup
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.model.operations import ABBREVIATIONS, FUNCTIONS

DOCS = Path(__file__).resolve().parents[1] / "docs"

_GENERATED = re.compile(r"(?<=<!-- generated: )(\w+) -->\n.*?(?=<!-- end -->)", re.DOTALL)
_LINK_UPWARD = re.compile(r"\[((?:[^\[\]]|\[[^\]]*\])+)\]\((\.\./[^)#]+)(#[^)]*)?\)")
_WIDTH = 100

_log = logging.getLogger("mkdocs.hooks.manual")


def diagnostics_table() -> str:
    rows = ["| name | along `member` and | meaning |", "| --- | --- | --- |"]
    for name, diagnostic in DIAGNOSTICS.items():
        dimensions = ", ".join(f"`{dimension}`" for dimension in diagnostic.dimensions)
        remark = "" if diagnostic.default else " It is stored only if `output.variables` names it."
        rows.append(f"| `{name}` | {dimensions} | {diagnostic.definition}{remark} |")
    return "\n".join(rows)


def formula_functions() -> str:
    return ", ".join(f"`{name}`" for name in sorted({*FUNCTIONS, *ABBREVIATIONS}))


def python_reference() -> str:
    """A section for each public function, and then for each class, with the one that `steady_groups` returns."""
    public = {name: getattr(gpuagg, name) for name in gpuagg.__all__} | {"SteadyGroup": SteadyGroup}
    order = sorted(public, key=lambda name: (name != "run", inspect.isclass(public[name]), name))
    return "\n\n".join(_section(name, public[name]) for name in order)


def _section(name: str, subject: Callable[..., object]) -> str:
    paragraphs = [f"## {name}"]
    if isinstance(subject, type) and issubclass(subject, Exception):
        paragraphs.append(f"A `{subject.__base__ and subject.__base__.__name__}`. {inspect.getdoc(subject)}")
        return "\n\n".join(paragraphs)
    if name in gpuagg.__all__:
        paragraphs.append(f"```text\n{_call(f'gpuagg.{name}', subject)}\n```")
    paragraphs += map(_as_markdown, griffe.Docstring(inspect.getdoc(subject) or "").parse("google", warnings=False))
    if isinstance(subject, type):
        methods = [method for key, method in vars(subject).items() if inspect.isfunction(method) and key[0] != "_"]
        paragraphs.append("\n".join(f"- `{_call(m.__name__, m)}`: {inspect.getdoc(m)}" for m in methods))
    return "\n\n".join(paragraphs)


def _call(name: str, subject: Callable[..., object]) -> str:
    """The signature, with defaults and without annotations."""
    parameters = inspect.signature(subject).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return textwrap.fill(f"{name}{inspect.Signature(plain)}", _WIDTH, subsequent_indent=" " * (len(name) + 1))


def _as_markdown(section: griffe.DocstringSection) -> str:
    def one_line(text: str) -> str:
        return " ".join(text.split())

    match section.kind.value:
        case "parameters" | "attributes":
            heading = "argument" if section.kind.value == "parameters" else "attribute"
            rows = [f"| `{item.name}` | {one_line(item.description)} |" for item in section.value]
            return "\n".join([f"| {heading} | meaning |", "| --- | --- |", *rows])
        case "returns":
            return "**Returns:** " + "\n".join(item.description for item in section.value)
        case "raises":
            return "\n\n".join(
                f"**Raises** `{item.annotation}`: {one_line(item.description)}" for item in section.value
            )
    return str(section.value)


_PARTS = {"diagnostics": diagnostics_table, "functions": formula_functions, "python": python_reference}


def regenerated(text: str) -> str:
    """A page's text, with each generated part made anew."""
    return _GENERATED.sub(lambda found: f"{found[1]} -->\n\n{_PARTS[found[1]]()}\n\n", text)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """MkDocs' hook. The site has no source files, so a link to one is checked, and then becomes plain text."""
    if regenerated(markdown) != markdown:
        _log.warning("%s is out of date. Run: python scripts/manual.py", page.file.src_uri)

    def within_site(link: re.Match[str]) -> str:
        target = ((DOCS / page.file.src_uri).parent / link[2]).resolve()
        if target.is_relative_to(DOCS):
            return link[0]
        if not target.exists():
            _log.warning("%s links to %s, which does not exist", page.file.src_uri, link[2])
        return link[1]

    return _LINK_UPWARD.sub(within_site, markdown)


def main() -> None:
    for path in DOCS.rglob("*.md"):
        text = path.read_text(encoding="utf-8")
        if (new := regenerated(text)) != text:
            path.write_text(new, encoding="utf-8", newline="\n")
            print(f"wrote {path.relative_to(DOCS.parent)}")


if __name__ == "__main__":
    main()
