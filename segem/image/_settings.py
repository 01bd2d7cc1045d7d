"""The settings of a segmenter, checked once and then passed around as one."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import numpy as np

from segem._checks import is_auto, number, one_of, some_of, whole_number
from segem._limits import DEFAULT_FEATURES, MAX_K
from segem.cluster._methods import MIXTURE, Method, as_option, checked_method
from segem.errors import InputError
from segem.features._table import COLOR, FEATURES, FLOW
from segem.image._spatial import RIDGE
from segem.image._vectors import tone_units
from segem.io._raster import DEFAULT_OPTIONS, ReadOptions
from segem.mixture._families import FAMILIES
from segem.mixture._m_step import Rules

_SMOOTHEST = 1000


@dataclass(frozen=True)
class Settings:
    """See `segment_image`. A `k` of None is "auto", and a `method` of None is the mixture."""

    k: int | None
    features: tuple[str, ...]
    covariance_type: str
    smooth: float
    trim: float
    random_state: int
    reading: ReadOptions = DEFAULT_OPTIONS
    method: Method | None = None

    @classmethod
    def checked(
        cls,
        k: Any = "auto",
        for_video: bool = False,
        *,
        features: Any = DEFAULT_FEATURES,
        covariance_type: Any = "full",
        smooth: Any = 1.0,
        trim: Any = 0.0,
        method: Any = MIXTURE,
        random_state: Any = 0,
        **reading: Any,
    ) -> Self:
        """Settings from keyword arguments as users give them."""
        for name in reading:
            one_of("setting", name, [field.name for field in fields(ReadOptions)])
        if random_state is None:
            random_state = np.random.default_rng().integers(2**31)
        settings = cls(
            checked_k(k),
            some_of("feature", features, (*FEATURES, FLOW) if for_video else FEATURES),
            one_of("covariance_type", covariance_type, FAMILIES),
            number("smooth", smooth, below=_SMOOTHEST),
            number("trim", trim, below=1),
            whole_number("random_state", random_state, 0, also="None"),
            ReadOptions(**reading),
            checked_method(method),
        )
        if for_video:
            settings.require_mixture("follow labels through a video")
        if covariance_type != "full":
            settings.require_mixture("take a covariance_type")
        return settings

    def require_mixture(self, purpose: str) -> None:
        if self.method:
            raise InputError(f"method {self.method._name!r} cannot {purpose}; use {MIXTURE!r}")

    def as_options(self) -> dict[str, Any]:
        """The keyword arguments that give these settings, fit for JSON."""
        options: dict[str, Any] = asdict(self) | {"k": self.k or "auto"}
        options["method"] = as_option(self.method)
        reading = options.pop("reading")
        return options | reading

    def for_reading(self, options: dict[str, Any]) -> Self:
        """A model's settings, with other options for reading images. Nothing else may change."""
        if fixed := options.keys() - {"channels", "channel_axis", "nodata", "max_pixels"}:
            raise InputError(
                f"a model brings its own settings; leave out {', '.join(sorted(fixed))}"
            )
        return replace(self, reading=replace(self.reading, **options))

    @property
    def sees_color(self) -> bool:
        return COLOR in self.features

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.random_state)

    def rules(self, d: int) -> Rules:
        return Rules(tone_units(d).scale, FAMILIES[self.covariance_type], RIDGE)


def checked_k(k: Any) -> int | None:
    return None if is_auto(k) else whole_number("k", k, 1, MAX_K, also='"auto"')
