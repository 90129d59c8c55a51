"""Copy the pages, which are written to be read in the repository, to where Zensical builds a site of them."""

import json
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
BUILD = ROOT / "build"
BESIDE_DOCS = "README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "configs/*.yaml"
# The attributes of a result are described by its base class, which is not public.
ADDED = {"RegistrationResult": "\n\n::: lddmm_torch.images.results.outcome.Outcome\n    options: {members: false}"}


def menu() -> str:
    """The README's tables of pages, under their headings, in TOML."""
    entries = ['{Home = "README.md"}']
    for part in (ROOT / "README.md").read_text(encoding="utf-8").split("\n### ")[1:]:
        rows = re.findall(r"(?m)^\| \[(.+?)\]\((?:docs/)?(\S+\.md)\) \|", part)
        pages = ", ".join(f"{{{json.dumps(title)} = {json.dumps(page)}}}" for title, page in rows)
        entries.append(f"{{{json.dumps(part.splitlines()[0])} = [{pages}]}}")
    return f"[{', '.join(entries)}]"


def reference(marker: re.Match[str]) -> str:
    """An entry for each public name of a package, which its stub lists."""
    stub = ROOT.joinpath(*marker[1].split("."), "__init__.pyi").read_text(encoding="utf-8")
    names = sorted(re.findall(r"(?m)^from (\S+) import (\w+)", stub), key=lambda pair: pair[1].lower())
    return "\n\n".join(f"::: {marker[1]}{module}.{name}{ADDED.get(name, '')}" for module, name in names)


if __name__ == "__main__":
    shutil.rmtree(pages := BUILD / "pages", ignore_errors=True)
    shutil.copytree(ROOT / "docs", pages)
    for path in (path for pattern in BESIDE_DOCS for path in ROOT.glob(pattern)):
        (copy := pages / path.relative_to(ROOT)).parent.mkdir(exist_ok=True)
        shutil.copy(path, copy)
    for page in pages.glob("*.md"):
        text = re.sub(r"\]\((docs|\.\.)/", "](", page.read_text(encoding="utf-8"))  # all pages now lie side by side
        page.write_text(re.sub(r"<!-- reference: (\S+) -->", reference, text), encoding="utf-8")
    settings = (ROOT / "scripts" / "zensical.toml").read_text(encoding="utf-8")
    (BUILD / "zensical.toml").write_text(settings.replace("nav = []", f"nav = {menu()}"), encoding="utf-8")
