from itertools import permutations

import numpy as np
import pytest
import sklearn.metrics
from hypothesis import given, strategies as st
from skimage.metrics import variation_of_information

from segem import SegemError, metrics

labellings = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=40).map(
    np.transpose
)


@given(labellings)
def test_scores_agree_with_scikit_learn_and_scikit_image(pair):
    for ours, theirs in [
        (metrics.mutual_information, sklearn.metrics.mutual_info_score),
        (metrics.nmi, sklearn.metrics.normalized_mutual_info_score),
        (metrics.adjusted_rand, sklearn.metrics.adjusted_rand_score),
        (metrics.pri, sklearn.metrics.rand_score),
        (metrics.variation_of_information, lambda a, b: variation_of_information(a, b).sum()),
    ]:
        assert ours(*pair) == pytest.approx(theirs(*pair), abs=1e-9), ours.__name__


@given(labellings)
def test_matching_and_covering_agree_with_brute_force(pair):
    truth, labels = pair
    classes, sizes = np.unique(truth, return_counts=True)
    ours, theirs = truth == classes[:, None, None], labels == np.arange(4)[:, None]
    shared = (ours & theirs).sum(2)
    ious = shared / (ours | theirs).sum(2)

    def best(table):
        return max(table[range(len(table)), p].sum() for p in permutations(range(4), len(table)))

    assert metrics.matched_accuracy(*pair) == pytest.approx(best(shared) / len(truth))
    assert metrics.matched_iou(*pair) == pytest.approx(best(ious) / len(classes))
    assert metrics.covering(*pair) == pytest.approx(ious.max(1) @ sizes / len(truth))


def test_purity_of_the_textbook_example():
    truth, labels = list("xxxxxo" + "xooood" + "xxddd"), [1] * 6 + [2] * 6 + [3] * 5
    assert metrics.purity(truth, labels) == pytest.approx(12 / 17)
    assert metrics.purity(truth, np.arange(17)) == 1


def test_classes_left_without_a_segment_score_nothing():
    assert metrics.matched_accuracy([1, 1, 2, 3], [9] * 4) == 1 / 2
    assert metrics.matched_iou([1, 1, 2, 3], [9] * 4) == pytest.approx(1 / 6)


def test_several_truths_give_the_mean_and_ignored_points_do_not_count():
    labels = [5, 5, -6, -6]
    assert metrics.covering([[1, 1, 2, 2], [1, 1, 1, 1]], labels) == 0.75
    assert metrics.scores([1, 0, 0, 2], labels)["purity"] == 0.5
    assert metrics.scores([1, 0, 0, 2], labels, ignore=0)["purity"] == 1


def test_scores_holds_each_score_under_its_name():
    truth, labels = np.random.default_rng(0).integers(4, size=(2, 9, 7))
    names = set(metrics.__all__) - {"scores"}
    assert metrics.scores(truth, labels) == {n: getattr(metrics, n)(truth, labels) for n in names}


@pytest.mark.parametrize("truth, labels", [([1, 2], [1]), ([], []), (None, [1])])
def test_unlike_or_empty_arrays_are_refused(truth, labels):
    with pytest.raises(SegemError, match="one shape"):
        metrics.nmi(truth, labels)
