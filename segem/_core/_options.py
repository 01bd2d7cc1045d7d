"""The values that options take, where the command line can list them without loading NumPy."""

from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar

from segem._util import number, one_of
from segem.errors import InputError

#: The two scales.
REGIONS, PIXELS = SCALES = "regions", "pixels"

#: The blocks of features that need no extractor: the colour itself, which alone is known at full
#: size; the user's own; and a video frame's motion.
COLOR, EXTRA, FLOW = "color", "extra", "flow"
#: By regions, with `deep`: what a pretrained network sees, in a few dimensions.
DEEP = "deep"


MIXTURE = "gmm"


@dataclass(frozen=True, kw_only=True)
class Hierarchical:
    """A tree of merges, which the result keeps as its `hierarchy`.

    Parameters
    ----------
    linkage : "regions", "single", "complete", "average" or "divisive"
        "regions" merges neighbours by their looks and the border between them, so that each
        segment is connected. The next three merge superpixels by the distance between their mean
        features, wherever they lie. "divisive" splits them from the top down, by 2-means.
    """

    _name: ClassVar[str] = "hierarchical"
    linkage: str = "regions"

    def __post_init__(self) -> None:
        one_of("linkage", self.linkage, ("regions", "single", "complete", "average", "divisive"))


@dataclass(frozen=True, kw_only=True)
class KMeans:
    """Lloyd's algorithm on the pixels. Each goes to the nearest centre, at full resolution."""

    _name: ClassVar[str] = "kmeans"


@dataclass(frozen=True, kw_only=True)
class Spectral:
    """k-means on the first eigenvectors of the superpixels' graph Laplacian.

    Parameters
    ----------
    laplacian : "rw", "sym" or "unnormalized"
        With weights W and degrees D: the random walk's I - W / D (normalised cuts), the symmetric
        I - W / sqrt(D D'), or D - W (ratio cuts).
    """

    _name: ClassVar[str] = "spectral"
    laplacian: str = "rw"

    def __post_init__(self) -> None:
        one_of("laplacian", self.laplacian, ("rw", "sym", "unnormalized"))


@dataclass(frozen=True, kw_only=True)
class Affinity:
    """Affinity propagation on the superpixels. It finds k by itself, unless k is given.

    Parameters
    ----------
    damping : float
        The share of each message that is kept from the step before, from 0.5 to under 1.
        Raise it if the messages do not settle.
    """

    _name: ClassVar[str] = "affinity"
    damping: float = 0.8

    def __post_init__(self) -> None:
        object.__setattr__(self, "damping", number("damping", self.damping, 0.5, 1))


Method = Hierarchical | KMeans | Spectral | Affinity

_METHODS: dict[str, type[Method]] = {
    kind._name: kind for kind in (KMeans, Hierarchical, Spectral, Affinity)
}


METHOD_NAMES = (MIXTURE, *_METHODS)


def checked_method(method: Any) -> Method | None:
    """The method for an object, a name, or what `as_option` gave. The mixture is None."""
    if isinstance(method, Method):
        return method
    options = dict(method) if isinstance(method, dict) else {"name": method}
    kind = _METHODS.get(one_of("method", options.pop("name", None), METHOD_NAMES))
    if unknown := options.keys() - {field.name for field in (fields(kind) if kind else ())}:
        raise InputError(f"the method has no option {', '.join(sorted(map(str, unknown)))}")
    return kind(**options) if kind else None


def as_option(method: Method | None) -> str | dict[str, Any]:
    """A method, fit for JSON: its name, with its options unless they are the defaults."""
    if method is None:
        return MIXTURE
    return method._name if method == type(method)() else {"name": method._name} | asdict(method)
