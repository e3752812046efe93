"""Lets MkDocs build the manual from pages that are written to be read in the repository."""

import html
import posixpath
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import latex2mathml.converter
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_BYTECODE = shutil.ignore_patterns("__pycache__")
_PACKAGE = "algos", "analysis", "bench", "common", "compiler", "envs", "verification"
_AS_THEY_ARE = ".md", ".png", ".gif"
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_sources = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config: Any) -> None:
    """The API reference needs the package in a folder of its name, which a clone may lack."""
    package = Path(_sources.name, "barrierbench")
    for part in _PACKAGE:
        shutil.copytree(ROOT / part, package / part, dirs_exist_ok=True, ignore=_BYTECODE)
    shutil.copy(ROOT / "__init__.py", package)
    # It reads the source without running it, and only the stub spells out the names of `algos`.
    (package / "algos" / "__init__.pyi").replace(package / "algos" / "__init__.py")
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_sources.name]


def on_files(files: Files, config: Any) -> None:
    """The pages, and each table, figure or source file that one of them links to."""
    pages = [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md")]
    linked = {
        (page.parent / link).resolve() for page in pages for link in _LINK.findall(page.read_text())
    }
    for path in sorted(filter(Path.is_file, {*pages, *linked})):
        name = path.relative_to(ROOT).as_posix()
        if name.endswith(_AS_THEY_ARE):
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
        else:
            listing = f"# {name}\n\n````{path.suffix[1:]}\n{path.read_text()}````\n"
            files.append(File.generated(config, f"{name}.md", content=listing))


def on_page_markdown(markdown: str, page: Any, files: Files, **_: Any) -> str:
    folder = posixpath.dirname(page.file.src_uri)
    if page.file.generated_by or folder.startswith("results"):
        page.meta["search"] = {"exclude": True}
        return markdown

    def to_listing(link: re.Match[str]) -> str:
        listing = files.get_file_from_path(posixpath.normpath(f"./{folder}/{link[0]}.md"))
        return f"{link[0]}.md" if listing else link[0]

    return _LINK.sub(to_listing, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the maths needs no script from the internet."""

    def to_mathml(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return latex2mathml.converter.convert(html.unescape(found[2]), display=display)

    return _MATHS.sub(to_mathml, content)
