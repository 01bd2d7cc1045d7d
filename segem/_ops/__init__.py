"""Image operations: arrays in, arrays out."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem._ops._barrier import barrier_distance, border
    from segem._ops._denoising import CLEANING_MARGIN, cleaned, despeckled
    from segem._ops._domain_transform import DomainTransform
    from segem._ops._exposure import CLIPPED, Exposure
    from segem._ops._filters import (
        Shape,
        Window,
        blur,
        by_channels,
        derivative,
        dot,
        filled_in,
        gradient,
        length,
        median,
        nearest_indices,
        padded,
        resize,
        resize_window,
        shape_within,
        square,
        stacked,
        where,
    )
    from segem._ops._flow import (
        Effort,
        Flow,
        as_bytes,
        dense_flow,
        flow_both_ways,
        grey,
        quick_flow,
        regridded_flow,
        warp,
        warper,
    )
    from segem._ops._geodesic import Geodesic
    from segem._ops._groups import gaussians_by, renumbered, sum_by
    from segem._ops._guided_filter import GuidedFilter
    from segem._ops._label_sums import band_means, label_counts, label_runs, label_sums, window_sums
    from segem._ops._lighting import Lighting
    from segem._ops._maps import (
        as_planes,
        by_planes,
        class_areas,
        count_labels,
        log_sum_exp,
        normalised,
        one_hot,
        relabelled,
        rounded,
        softmax,
        tempered,
        winners,
    )
    from segem._ops._median_filter import MEDIAN_WINDOW, median_filter
    from segem._ops._morphology import basins, components, dilated, distances, smoothed
    from segem._ops._net import Net
    from segem._ops._otsu import otsu
    from segem._ops._partial_volume import between, partial_volume, purity
    from segem._ops._projection import Projection, thin_product
    from segem._ops._quick_upsampling import QuickUpsampler
    from segem._ops._sampling import coverage, jittered_indices, reduced, sample_indices
    from segem._ops._scaling import Scaling, as_float, extremes, prepare_lab, white
    from segem._ops._shading import SHADING_MARGIN, shading
    from segem._ops._standardising import Range, Standard
    from segem._ops._upsampling import Upsampler
    from segem._ops._watershed import watershed
    from segem._ops._windows import overlap, shape_of


__getattr__, __dir__ = lazy_exports(globals())
