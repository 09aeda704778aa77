import pytest

from crugp.output.figures import basemap, style
from crugp.output.report import screen_maps


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    """Projecting and saving pixels is most of a map's cost, and no test needs them all."""
    monkeypatch.setattr(basemap, "_PIXELS", 20_000)
    monkeypatch.setattr(screen_maps, "_PIXELS", 20_000)
    monkeypatch.setattr(style, "DPI", 40)
