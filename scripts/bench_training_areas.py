"""Reading training areas: the CPU time for each shape stays the same as their number grows."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from _common import print_row

from segem.io import read_image, read_prompts

COUNTS, SIDE = (1_000, 10_000, 100_000), 4000


def square(x, y, side):
    ring = (x, y), (x + side, y), (x + side, y + side), (x, y + side), (x, y)
    return {"type": "Polygon", "coordinates": [ring]}


KINDS = {
    "points": lambda x, y: {"type": "Point", "coordinates": (x, y)},
    "areas": lambda x, y: square(x, y, 8),
    "plots under a pixel": lambda x, y: square(x, y, 0.3),
}


def features(make, count):
    """With further attributes, as a field survey has."""
    places = np.random.default_rng(0).uniform(0, SIDE - 8, (count, 2)).tolist()
    for n, place in enumerate(places):
        properties = {"class": n % 5 + 1, "name": f"plot {n}", "height": n % 30, "visits": 2}
        yield {"type": "Feature", "geometry": make(*place), "properties": properties}


if __name__ == "__main__":
    source = read_image(np.zeros((SIDE, SIDE), np.uint8))
    print_row("shapes", *(f"{count:,}" for count in COUNTS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "areas.geojson")

        def seconds(make, count):
            path.write_text(json.dumps(list(features(make, count))))
            start = time.process_time()
            read_prompts(source, path, None)
            return time.process_time() - start

        seconds(KINDS["points"], 10)  # loads GDAL
        for kind, make in KINDS.items():
            print_row(kind, *(f"{seconds(make, count):.2f} s" for count in COUNTS))
