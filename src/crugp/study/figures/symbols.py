"""The paper's symbols, and the letters of panels, as Matplotlib sets them."""

from string import ascii_lowercase

BETA = r"$\beta$"
TAU2 = r"$\tau^2$"
LOCATION_VARIANCE = r"$\sigma^2_u$"
NUGGET = r"$\sigma^2_x$"


def lettered(index: int, title: str) -> str:
    """Return a panel's title after its letter in bold, counting from a for `index` 0."""
    return rf"$\bf{{{ascii_lowercase[index]}}}$   {title}"
