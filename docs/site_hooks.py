"""What the manual needs as a site: the README for a home page, and no links to source files."""

import re
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).parent
LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)]+)\)")


def on_files(files, config):
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!docs/|https:|#)", "](../", readme).replace("(docs/", "(").replace('"docs/', '"')
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown, page, **_):
    """The site holds no source files, so a link to one that exists becomes its path."""

    def shown(link):
        path = ((DOCS / page.file.src_uri).parent / link[2]).resolve()
        is_source = path.exists() and not path.is_relative_to(DOCS.resolve())
        return f"`{path.relative_to(DOCS.resolve().parent).as_posix()}`" if is_source else link[0]

    return LINK.sub(shown, markdown)
