"""Make the bundled coastlines from the Natural Earth land outlines in npm's world-atlas.

npm pack world-atlas@2.0.2 && tar xf world-atlas-2.0.2.tgz
python tools/build_coastlines.py package
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from crugp.output.figures.coastlines import BUNDLE, SCALES, STEPS_PER_DEGREE


def read_rings(path: Path) -> Iterator[np.ndarray]:
    """Yield each arc of a TopoJSON file as rows of longitude and latitude."""
    topology = json.loads(path.read_text(encoding="utf-8"))
    transform = topology["transform"]
    for arc in topology["arcs"]:
        yield np.cumsum(arc, axis=0) * transform["scale"] + transform["translate"]


def true_coasts(ring: np.ndarray) -> list[np.ndarray]:
    """Cut out the edges that only close a polygon, along the antimeridian or round the pole."""
    on_antimeridian = np.abs(ring[:, 0]) > 179.999
    at_pole = np.abs(ring[:, 1]) > 89.9
    false_edge = (on_antimeridian[:-1] & on_antimeridian[1:]) | at_pole[:-1] | at_pole[1:]
    return [line for line in np.split(ring, np.flatnonzero(false_edge) + 1) if len(line) > 1]


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the bundled coastlines.")
    parser.add_argument("package", type=Path, help="the unpacked world-atlas package")
    package = parser.parse_args().package

    arrays = {}
    for scale in SCALES:
        rings = read_rings(package / f"land-{scale}.json")
        lines = [line for ring in rings for line in true_coasts(ring)]
        points = np.rint(np.concatenate(lines).T * STEPS_PER_DEGREE).astype(np.int32)
        # Steps from point to point are small numbers, which compress well.
        arrays[f"steps_{scale}"] = np.diff(points, prepend=np.int32(0))
        arrays[f"lengths_{scale}"] = np.array([len(line) for line in lines], dtype=np.int32)
    np.savez_compressed(BUNDLE, **arrays)
    print(f"{BUNDLE}: {BUNDLE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
