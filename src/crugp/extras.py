"""Libraries that are installed only with an extra."""

import importlib

from crugp.errors import InputError


def require_formats(subject: object, doing: str, *modules: str) -> None:
    """Stop, naming the `formats` extra, unless all of its `modules` can be imported."""
    for module in modules:
        try:
            importlib.import_module(module)
        except (ImportError, RuntimeError):  # eccodes raises the latter without its C library
            raise InputError(
                f"{subject}: {doing} needs {module}, from crugp's `formats` extra. In crugp's "
                "folder, run: pip install '.[formats]'"
            ) from None
