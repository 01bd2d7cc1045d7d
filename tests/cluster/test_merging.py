"""The merging kernel, against the slow and obvious way."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from segem._methods._settings import checked_settings
from segem._regions._cost import MERGE_COST_FILE, MergeCost
from segem._regions._features import features_of
from segem._regions._graph import RegionGraph
from segem._regions._merging import CUES, MergeTree, pair_cues
from segem.io._images import read_image
from tests.pictures import photo


@pytest.fixture(scope="module")
def graph():
    settings = checked_settings(by="regions")
    return RegionGraph.of(features_of(read_image(photo()[:80, :120]), settings), settings.rng())


def test_each_merge_is_the_cheapest_of_a_graph_that_is_built_anew(graph):
    tree, net = MergeTree.grow(graph), MergeCost.learnt()
    for done in range(0, len(tree.costs), 7):
        cues = pair_cues(graph.merged(tree.groups(len(graph.regions) - done)))
        costs = np.maximum(cues @ net.hidden.T + net.biases, 0) @ net.output + net.offset
        assert_allclose(tree.costs[done], costs.min(), atol=1e-3)


def test_different_marks_never_join_and_every_region_ends_with_one(graph):
    marks = np.zeros(len(graph.regions), int)
    marks[::9] = np.arange(len(marks[::9])) % 3 + 1
    groups = MergeTree.grow(graph, marks).groups(1)
    assert [len(set(marks[groups == g]) - {0}) for g in np.unique(groups)] == [1] * (
        groups.max() + 1
    )


def test_the_learnt_file_is_for_these_cues():
    assert json.loads(MERGE_COST_FILE.read_bytes())["cues"] == list(CUES)
