"""The paper's symbols, as Matplotlib sets them."""

BETA, TAU2 = r"$\beta$", r"$\tau^2$"
LOCATION_VARIANCE, NUGGET = r"$\sigma^2_u$", r"$\sigma^2_x$"


def lettered(index: int, title: str) -> str:
    """A panel's title after its letter."""
    return rf"$\bf{{{chr(ord('a') + index)}}}$   {title}"
