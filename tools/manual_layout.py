"""A MkDocs hook that lays the site out as the repository is, so that one link serves both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

# The files outside docs/ that the manual shows or links to.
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
    """Return the site's files, with each page at its path from the top of the repository.

    MkDocs calls this with the pages at their paths from docs/. The theme's files stay as they are.
    """
    docs = Path(config.docs_dir)
    theme_files = [file for file in files if file.src_dir != config.docs_dir]
    inside_docs = [f"{docs.name}/{file.src_uri}" for file in files if file not in theme_files]
    pages = [
        File(
            path,
            src_dir=str(docs.parent),
            dest_dir=config.site_dir,
            use_directory_urls=config.use_directory_urls,
        )
        for path in [*OUTSIDE_DOCS, *inside_docs]
    ]
    return Files(theme_files + pages)
