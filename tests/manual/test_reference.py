"""The API reference lists every public name, and each says what it takes and gives."""

import inspect
import pkgutil
import re
from pathlib import Path

import griffe
import pytest
import yaml

import crugp
from crugp import gp

PAGE = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
# crugp makes these, or their class methods do.
NEVER_CALLED = (crugp.Fit, crugp.InputError, gp.Sites)


def listed():
    for name, options in re.findall(r"(?m)^::: (\S+)\n(?: +options: (.*))?", PAGE):
        yield name, (found := pkgutil.resolve_name(name))
        if inspect.isclass(found):
            every = [member for member in vars(found) if not member.startswith("_")]
            for member in (yaml.safe_load(options) or {}).get("members", every):
                method = getattr(found, member)
                yield f"{name}.{member}", getattr(method, "fget", method)


LISTED = dict(listed())


def described(thing, kind):
    sections = griffe.Docstring(inspect.getdoc(thing)).parse("numpy", warnings=False)
    entries = [entry for part in sections if part.kind.value == kind for entry in part.value]
    return [entry.name.lstrip("*") for entry in entries if entry.description]


def test_every_public_name_is_listed():
    public = {f"{module.__name__}.{name}" for module in (crugp, gp) for name in module.__all__}
    assert public - set(LISTED) == set()


def test_every_kind_of_result_is_listed():
    functions = [thing for thing in LISTED.values() if not inspect.isclass(thing)]
    results = {inspect.signature(function).return_annotation for function in functions}
    ours = {kind for kind in results if getattr(kind, "__module__", "").startswith("crugp")}
    assert ours and ours - set(LISTED.values()) == set()


@pytest.mark.parametrize("name", LISTED)
def test_arguments_and_results_are_described(name):
    thing = LISTED[name]
    assert thing.__doc__
    # The site would give every name of a shared entry the first one's type and default.
    assert not re.search(r"(?m)^\w+(, \**\w+)+\n ", inspect.getdoc(thing))
    if hasattr(thing, "_fields"):
        assert described(thing, "attributes") == list(thing._fields)
    elif thing not in NEVER_CALLED:
        arguments = [each for each in inspect.signature(thing).parameters if each != "self"]
        assert described(thing, "parameters") == arguments
        assert inspect.isclass(thing) or described(thing, "returns")
