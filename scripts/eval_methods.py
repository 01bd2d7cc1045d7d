"""Every method on BSDS500: python scripts/eval_methods.py [val|train] [WORD]...

With words, only the methods whose names hold one of them are run. The scores are those of
eval_bsds.py.
"""

import sys
import warnings
from functools import partial

import eval_bsds
import skimage.graph
import skimage.segmentation

import segem
from segem.cluster import Hierarchical, Spectral


def ours(method, k="auto"):
    return lambda photo: segem.segment_image(photo, k, method=method).labels


def normalized_cut(photo):
    """With the settings of scikit-image's own example."""
    superpixels = skimage.segmentation.slic(photo, compactness=30, n_segments=400)
    graph = skimage.graph.rag_mean_color(photo, superpixels, mode="similarity")
    return skimage.graph.cut_normalized(superpixels, graph, rng=0)


ON_ALL = {
    "hierarchical": ours("hierarchical"),
    "gmm": ours("gmm"),
    "spectral": ours("spectral"),
    "affinity": ours("affinity"),
    "kmeans": ours("kmeans"),
    "felzenszwalb": partial(skimage.segmentation.felzenszwalb, scale=300, sigma=0.8, min_size=1500),
}
ON_EVERY_FIFTH = {
    "hierarchical": ours("hierarchical"),
    **{
        f"linkage {name}": ours(Hierarchical(linkage=name))
        for name in ("single", "complete", "average", "divisive")
    },
    **{f"laplacian {n}": ours(Spectral(laplacian=n)) for n in ("rw", "sym", "unnormalized")},
    "slic + cut_normalized": normalized_cut,
}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    split, *words = sys.argv[1:] or ["val"]
    for title, methods, step in (("All photos", ON_ALL, 1), ("Every fifth", ON_EVERY_FIFTH, 5)):
        print(f"\n{title}")
        chosen = {n: m for n, m in methods.items() if not words or any(w in n for w in words)}
        eval_bsds.evaluate(chosen, split, step)
