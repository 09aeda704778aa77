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

# Points beyond these, in degrees, lie on the edge of the source's map, to within its rounding.
ANTIMERIDIAN = 179.999
POLE = 89.9


def read_rings(path: Path) -> Iterator[np.ndarray]:
    """Yield each arc of a TopoJSON file as rows of longitude and latitude."""
    topology = json.loads(path.read_text(encoding="utf-8"))
    transform = topology["transform"]
    for arc in topology["arcs"]:
        # TopoJSON stores each point as a step from the last, in whole units of `scale`.
        yield np.cumsum(arc, axis=0) * transform["scale"] + transform["translate"]


def true_coasts(ring: np.ndarray) -> list[np.ndarray]:
    """Split a ring into lines, without its edges along the antimeridian or round the pole.

    Those edges only close the polygon, and are no coast.
    """
    on_antimeridian = np.abs(ring[:, 0]) > ANTIMERIDIAN
    at_pole = np.abs(ring[:, 1]) > POLE
    false_edge = (on_antimeridian[:-1] & on_antimeridian[1:]) | at_pole[:-1] | at_pole[1:]
    lines = np.split(ring, np.flatnonzero(false_edge) + 1)
    return [line for line in lines if len(line) > 1]


def main() -> None:
    """Write the coastlines at each scale, from the package that the command line names."""
    parser = argparse.ArgumentParser(description="Rebuild the bundled coastlines.")
    parser.add_argument("package", type=Path, help="the unpacked world-atlas package")
    package = parser.parse_args().package

    arrays = {}
    for scale in SCALES:
        lines = []
        for ring in read_rings(package / f"land-{scale}.json"):
            lines += true_coasts(ring)
        points = np.rint(np.concatenate(lines).T * STEPS_PER_DEGREE).astype(np.int32)
        # Steps from point to point are small numbers, which compress well.
        arrays[f"steps_{scale}"] = np.diff(points, prepend=np.int32(0))
        arrays[f"lengths_{scale}"] = np.array([len(line) for line in lines], dtype=np.int32)
    np.savez_compressed(BUNDLE, **arrays)
    print(f"{BUNDLE}: {BUNDLE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
