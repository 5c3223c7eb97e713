"""Prepare the site in _proc/ with nbdev, and check it. This needs no Quarto; `make docs` then renders it."""

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
import yaml
from nbdev.serve import proc_nbs

import prevalent_pairwise

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = ROOT / "nbs"
LARGEST_NOTEBOOK = 400_000
READ_AS_GUIDES = {"replication", "scanning"}  # their source is folded away, but for its shortest cells


def prose(path: Path) -> str:
    """A page's Markdown, without its code blocks."""
    if path.suffix == ".md":
        text = path.read_text()
    else:
        text = "\n\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "markdown")
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors(text: str) -> set[str]:
    """The labels on a page, with those that Pandoc makes from its headings."""
    headings = (re.sub(r"[^\w\s.-]", "", heading.lower()) for heading in re.findall(r"^#+ (.*)", text, re.MULTILINE))
    return {"-".join(heading.split()) for heading in headings} | set(re.findall(r"\{#([\w-]+)", text))


def broken_references(page: Path) -> Iterator[str]:
    text = prose(page)
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]*`|\$[^$]*\$", "", text)):
        file, _, anchor = target.partition("#")
        linked = page.parent / file if file else page
        if not linked.exists() or (anchor and anchor not in anchors(prose(linked))):
            yield f"{page.relative_to(ROOT)} links to {target}, which does not exist"
    for label in set(re.findall(r"@((?:eq|fig|tbl|sec)-[\w-]*\w)", text)) - anchors(text):
        yield f"{page.relative_to(ROOT)} refers to @{label}, which it does not define"


def sidebar_pages(entry: Any) -> list[str]:
    if isinstance(entry, str):
        return [entry]
    entries = entry if isinstance(entry, list) else entry.get("contents", [entry.get("href")])
    return [page for each in entries for page in sidebar_pages(each)]


def sidebar_faults(pages: list[Path]) -> Iterator[str]:
    listed = sidebar_pages(yaml.safe_load((ROOT / "_quarto.yml").read_text())["website"]["sidebar"])
    present = [page.relative_to(NOTEBOOKS).as_posix() for page in pages]
    for page in sorted({*listed, *present}):
        if listed.count(page) != present.count(page):
            yield f"{page} is in the sidebar {listed.count(page)} time(s), and in nbs/ {present.count(page)}"


def output_faults(page: Path) -> Iterator[str]:
    if page.stat().st_size > LARGEST_NOTEBOOK:
        yield f"{page.relative_to(ROOT)} is over {LARGEST_NOTEBOOK:,} bytes: make its outputs smaller"
    outputs = [output for cell in nbformat.read(page, 4).cells for output in cell.get("outputs", [])]
    if any(output.output_type == "error" for output in outputs):
        yield f"{page.relative_to(ROOT)} stores an error"


def undocumented() -> Iterator[str]:
    """Each public name needs a docstring and a place on the reference page, and so does each member of a class."""
    reference = prose(NOTEBOOKS / "reference.ipynb")
    for name in prevalent_pairwise.__all__:
        value = getattr(prevalent_pairwise, name)
        members = (
            {key: member for key, member in vars(value).items() if key[0] != "_"} if inspect.isclass(value) else {}
        )
        for key, each in {name: value, **members}.items():
            if not each.__doc__ or not re.search(rf"`[\w.]*\b{key}\b", reference):
                yield f"{key} needs a docstring and an entry in nbs/reference.ipynb"


def is_imports(source: str) -> bool:
    statements = ast.parse(source).body
    return bool(statements) and all(isinstance(each, ast.Import | ast.ImportFrom | ast.If) for each in statements)


def ease_reading(page: Path) -> None:
    """Fold away the imports that open a prepared page, and its longest cells."""
    notebook, longest = nbformat.read(page, 4), 10 if page.stem in READ_AS_GUIDES else 70
    for cell in notebook.cells:
        if cell.cell_type == "code" and not cell.source.startswith("#|"):
            lines, imports = cell.source.count("\n"), is_imports(cell.source)
            if lines > (3 if imports else longest) and not cell.outputs:
                cell.source = (
                    f"#| code-fold: true\n#| code-summary: {'Imports' if imports else 'Source'}\n{cell.source}"
                )
    nbformat.write(notebook, page)


if __name__ == "__main__":
    pages = [page for page in sorted(NOTEBOOKS.rglob("*.ipynb")) if ".ipynb_checkpoints" not in page.parts]
    faults = [*sidebar_faults(pages), *undocumented(), *broken_references(ROOT / "README.md")]
    faults += [fault for page in pages for fault in (*broken_references(page), *output_faults(page))]
    if faults:
        sys.exit("\n".join(faults))
    prepared = proc_nbs(force=True)
    for page in pages:
        ease_reading(prepared / page.relative_to(NOTEBOOKS))
    print(f"{len(pages)} pages are ready in {prepared.name}/.")
