"""The site builds without a broken link or anchor, and loads nothing from another host."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_LOADED = r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import )["']?((?:https?:)?//[^\s"')>]+)"""


def test_the_site_builds(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    quiet = os.environ | {"NO_MKDOCS_2_WARNING": "1"}
    built = subprocess.run(command, cwd=ROOT, env=quiet, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert 'id="crugp.gp.Kriging.predict"' in (tmp_path / "docs/api.html").read_text("utf-8")
    texts = [
        path.read_text("utf-8") for kind in ("html", "css") for path in tmp_path.rglob(f"*.{kind}")
    ]
    assert re.findall(_LOADED, "".join(texts)) == []


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\((docs/[\w/-]+\.md)", (ROOT / "README.md").read_text("utf-8"))
    assert {ROOT / name for name in linked} == set(ROOT.glob("docs/**/*.md"))


def test_the_messages_that_troubleshooting_quotes_exist():
    texts = [
        path.read_text("utf-8") for path in (ROOT / "Makefile", *ROOT.glob("workflow/*/*.smk"))
    ]
    for path in ROOT.glob("src/**/*.py"):
        # Parsing joins the pieces of a message that the source breaks across lines.
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        texts += [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    messages = "\n".join(texts)
    quotations = re.findall(r'"([^"]+)"', (ROOT / "docs/troubleshooting.md").read_text("utf-8"))
    assert quotations
    assert [words for words in quotations if words not in messages] == []
