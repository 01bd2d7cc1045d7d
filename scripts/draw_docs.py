"""Draw the pictures in docs/, from data/astronaut.jpg and generated points.

python scripts/draw_docs.py
"""

import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image
from worked_examples import draw_annulus

import segem

ROOT = Path(__file__).parents[1]
JPEG = {"quality": 82, "subsampling": 0, "optimize": True}


def rendered(figure: Figure, dpi: int) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return Image.open(buffer).convert("RGB")


def main() -> None:
    matplotlib.use("agg")
    seg = segem.segment_image(ROOT / "data" / "astronaut.jpg", k=7)
    figure = seg.plot()
    rendered(figure, 75).save(ROOT / "docs" / "plot.jpg", **JPEG)
    whole = rendered(figure, 140)
    bottom = round(whole.height * (1 - figure.axes[0].get_position().y0)) + 16
    whole.crop((0, 16, whole.width, bottom)).save(ROOT / "docs" / "figure.jpg", **JPEG)
    rendered(draw_annulus(), 90).quantize(128, Image.Quantize.FASTOCTREE).save(
        ROOT / "docs" / "annulus.png", optimize=True
    )


if __name__ == "__main__":
    main()
