"""Fill the gaps in gridded climate data, allowing for error in where it was measured.

The public surface is these names, `crugp.gp` and the command line. All else may change.
"""

from typing import TYPE_CHECKING, Any

from crugp.errors import InputError

if TYPE_CHECKING:
    from crugp.api import fit, interpolate
    from crugp.fitted import Fit

__all__ = ["Fit", "InputError", "fit", "interpolate"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `crugp --help` answers at once.
    if name == "__version__":
        from importlib.metadata import version

        return version("crugp")
    if name in __all__:
        from crugp import api

        return getattr(api, name)
    raise AttributeError(f"module 'crugp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
