"""The manual's examples run, print what it says and draw what it shows."""

import re
from pathlib import Path

import pytest
import yaml

from crugp.cli.arguments import build_parser, settings_in
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.config.workflow import load_config
from tools.manual_examples import commands, examples, run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TEXT = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
WITH_EXAMPLES = [page for page in PAGES if any(examples(page))]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path):
    assert run(page, tmp_path) == 0
    if page.parent.name == "tutorials":
        shown = set(re.findall(r"\]\((\w+\.png)\)", page.read_text(encoding="utf-8")))
        assert shown and shown == {path.name for path in tmp_path.glob("*.png")}


@pytest.mark.parametrize(
    "example",
    [
        "```python\nprint(1)\n```\n\n```text\n2\n```\n",
        "```python\n1 / 0\n```\n",
        "```pycon\n>>> 1\n2\n```\n",
        "```sh\ncrugp inspect absent.nc\n```\n",
    ],
)
def test_a_wrong_example_fails(example, tmp_path):
    page = tmp_path / "tutorials" / "wrong.md"
    page.parent.mkdir()
    page.write_text(example)
    assert run(page, tmp_path) == 1


def test_every_command_is_accepted():
    """Most name a reader's own file, and so cannot run."""
    parser, found = build_parser(), commands(TEXT)
    assert found
    for words in found:
        checked(Analysis, settings_in(parser.parse_args(words), Analysis))


def test_every_config_is_accepted():
    blocks = map(yaml.safe_load, re.findall(r"(?ms)^```yaml\n(.*?)^```", TEXT))
    configs = [block for block in blocks if "analyses" in block]
    assert configs
    for config in configs:
        load_config(config, "the manual")
