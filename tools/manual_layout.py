"""A MkDocs hook that lays the site out as the repository is, so that one link serves both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

OUTSIDE_DOCS = (
    "README.md",
    "CITATION.cff",
    "LICENSE",
    "config/README.md",
    "config/config.yaml",
    "data/example/README.md",
    "workflow/profiles/slurm/config.yaml",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    docs = Path(config.docs_dir)
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [f"{docs.name}/{file.src_uri}" for file in files if file not in theme]
    places = str(docs.parent), config.site_dir, config.use_directory_urls
    return Files(theme + [File(path, *places) for path in (*OUTSIDE_DOCS, *paths)])
