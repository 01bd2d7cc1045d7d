"""One object that is followed: what is remembered of it, and how the next frame is solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from segem._core import Settings, Source
from segem._inference import as_points, last, mean_field
from segem._motion._affine import dominant_motion
from segem._motion._following._close_up import CloseUp, View, box_of, translation
from segem._motion._following._cues import Cues, Recalled
from segem._motion._following._odds import STEPS, Prior
from segem._motion._following._search import fits_anywhere, fits_around
from segem._motion._following._things import joined_to
from segem._ops import Net, blur
from segem._regions import RegionModel, RegionTransform, fit_object

# A colour is weak evidence by itself: the priors know where it is, and how it moves.
_TEMPERATURE, _EVIDENCE_CAP = 4.0, 8.0
_RATE = 0.2
# Shares of the area that the object would have if nothing hid it.
_WHOLE, _HIDDEN = 0.85, 0.2
_FORGETTING = 0.98  # that area shrinks so much a frame, since the object may have turned away
_REFRESH, _JUST_NOW = 3, 15  # frames since the whole view
_STRAYING = 0.5  # the most that it costs, in the search, to lie off the course
# A fit off the course must beat that of the known look-alikes by so much. What has left the picture
# seldom comes back, so then it must also come as near as this to the object's own fit.
_CLEARLY = 0.15


@dataclass(frozen=True)
class Sighting:
    """A target's answer for a frame, before it is weighed against the other targets'."""

    view: View
    model: RegionModel
    cues: Cues
    prior: Prior
    centre: np.ndarray


class Target:
    """Starts from an (H, W) bool mask. For each later frame, call `seek` and then `accept`.

    It remembers three views: the one that was given, the latest in which nothing hid the object,
    and the last. The `centre`, like the area, is the whole object's, whether or not it is seen.
    """

    def __init__(
        self, mask: np.ndarray, frame: Source, settings: Settings, transform: RegionTransform
    ) -> None:
        view = View.of(mask, CloseUp.around(box_of(mask), frame, transform))
        self._given = self._whole = self._last = view
        self.centre, self._area, self._velocity = view.centre, max(view.area, 1), np.zeros(2)
        self._age, self.has_left = 0, False
        self._fits: tuple[float, float] | None = None
        around = blur(view.mask, 15) + 0.01
        weights = np.dstack([(1 - view.mask) ** 2 * around, view.mask**2])
        model = fit_object(view.near.features, settings, weights)
        self._first_model = self._model = replace(
            model, temperature=_TEMPERATURE, evidence_cap=_EVIDENCE_CAP
        )

    @property
    def is_hidden(self) -> bool:
        return self._last.area < _HIDDEN * self._area

    @property
    def is_being_covered(self) -> bool:
        """Whether most of it has gone out of sight just now."""
        return self._last.area < self._area / 2 and self._age <= _JUST_NOW

    def seek(self, frame: Source, nets: Sequence[Net]) -> Sighting | None:
        """None if it is out of the picture; then there is nothing to accept."""
        if (centre := self._locate(frame)) is None:
            self._miss(frame)
            return None
        recalled = [Recalled(view, self._pose(view, centre)) for view in (self._given, self._whole)]
        boxes = [centre + self._zoom(self._whole) * (self._whole.box - self._whole.centre)]
        if not self.is_hidden:
            boxes += [self._last.box, self._last.box + self._velocity]
        corners = np.vstack(boxes)
        box = np.array([corners.min(0), corners.max(0)])
        near = CloseUp.around(box, frame, self._model.transform)

        cues = Cues(near, self._last.near.frame, self._last, recalled)
        seen = np.full(near.shape, min(self._last.area / self._area, 1), np.float32)
        colors = [_color_odds(near, model) for model in (self._first_model, self._model)]
        prior = Prior(cues, [seen, *colors], nets)
        guess = np.dstack([1 - cues.carried, cues.carried])
        rates = *[0.0] * (STEPS - 1), _RATE
        points = as_points(near.features.values, near.features.weights)
        state = last(mean_field(points, self._model, guess, (prior,), rates))
        shapes = [one.view.seen_from(near, one.view.mask, one.pose) for one in recalled]
        view = View(near, joined_to(np.max([cues.carried, *shapes], 0) > 0.5, state.q[..., 1]))
        return Sighting(view, state.model, cues, prior, centre)

    def accept(self, sighting: Sighting, view: View) -> None:
        """Remember the `view`: the sighting's, less what other targets have won."""
        was_hidden, self._last = self.is_hidden, view
        self._age += 1
        if self.is_hidden:
            self.centre = self.centre + self._velocity
            return
        self.centre, self.has_left = sighting.centre, False
        if not was_hidden:
            back = dominant_motion(sighting.cues.flow, view.mask * sighting.cues.carried)
            place = np.linalg.solve(view.near.to_frame, [*view.centre, 1])
            self._velocity = (place[:2] - back @ place) * view.near.stride
            self._area /= np.clip(np.linalg.det(back[:, :2]), 0.8, 1.25)
        self._area = max(_FORGETTING * self._area, view.area)
        if view.area >= _WHOLE * self._area:
            self._model = sighting.model
            if self._age >= _REFRESH:
                self._whole, self.centre, self._age, self._fits = view, view.centre, 0, None

    def lose(self, frame: Source) -> None:
        """The object is not in this frame; so what was last taken for it may not have been."""
        self._whole, self._model, self._fits = self._given, self._first_model, None
        self.has_left = True
        self._miss(frame)

    def _miss(self, frame: Source) -> None:
        self._last = View(replace(self._last.near, frame=frame), 0 * self._last.mask)
        self._age += 1

    def _locate(self, frame: Source) -> np.ndarray | None:
        """Where the object's centre seems to be: near its course; or anywhere, if it was hidden."""
        whole, size, expected = self._whole, np.sqrt(self._area), self.centre + self._velocity
        if self.is_hidden:
            room = np.minimum(expected, frame.shape[::-1] - expected).min()
            if room < size / 2:  # flow at the rim says little of how the size has changed
                self.has_left, self._area = True, max(whole.area, 1)
            elsewhere, score = fits_anywhere(whole, self._zoom(whole), self._model, frame).best()
            own, rival = self._known_fits()
            if score > max(rival + _CLEARLY, self.has_left * (own - _CLEARLY)):
                return elsewhere
            if self.has_left:
                return None
        reach = size + np.linalg.norm(self._velocity) + max(frame.shape) / 20
        fits = fits_around(whole, self._zoom(whole), self._model, frame, expected, reach)
        off = fits.distances(expected)
        return fits.best((off / size) ** 2 if self.is_hidden else _STRAYING * np.tanh(off / reach))[
            0
        ]

    def _known_fits(self) -> tuple[float, float]:
        """The object's own fit and the best of anything else, when all of it was last seen."""
        if self._fits is None:
            whole = self._whole
            fits = fits_anywhere(whole, 1.0, self._model, whole.near.frame)
            is_itself = fits.distances(whole.centre) < np.sqrt(whole.area)
            self._fits = fits.best()[1], float(fits.scores[~is_itself].max(initial=0))
        return self._fits

    def _zoom(self, view: View) -> float:
        return float(np.sqrt(self._area / max(view.area, 1)))

    def _pose(self, view: View, centre: np.ndarray) -> np.ndarray:
        zoom = self._zoom(view)
        return translation(centre) @ np.diag([zoom, zoom, 1]) @ translation(-view.centre)


def _color_odds(near: CloseUp, model: RegionModel) -> np.ndarray:
    ground, own = model.log_likelihood(as_points(near.color)).T
    return np.tanh((own - ground) / _EVIDENCE_CAP).reshape(near.shape)
