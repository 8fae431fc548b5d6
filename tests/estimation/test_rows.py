"""Merged and sampled rows keep the totals of the data."""

import numpy as np
import pytest

from lifelines_iph.estimation.rows import merged_rows, stratified_rows


def test_merging_keeps_each_distinct_row_with_its_total_weight():
    columns = np.random.default_rng(0).integers(3, size=(2, 200)).astype(float)
    rows, weights = merged_rows(list(columns), np.full(200, 2.0))
    distinct, counts = np.unique(columns, axis=1, return_counts=True)
    totals = dict(zip(map(tuple, columns[:, rows].T), weights, strict=True))
    assert totals == dict(zip(map(tuple, distinct.T), 2.0 * counts, strict=True))


def test_a_stratified_sample_keeps_the_totals_and_the_extremes():
    random = np.random.default_rng(0)
    position = random.normal(size=50_000)
    classes = random.integers(2, size=50_000)
    [(rows, weights)] = stratified_rows(position, classes, np.ones(50_000), [1000])
    assert rows.size < 1200
    np.testing.assert_array_equal(np.bincount(classes[rows], weights), np.bincount(classes))
    assert {position.argmin(), position.argmax()} <= set(rows)
    assert weights @ position[rows] ** 2 == pytest.approx(position @ position, rel=2e-3)


def test_a_sample_keeps_a_rare_group_whole():
    position = np.random.default_rng(0).random(50_000)
    rare = np.arange(50_000) < 12
    column = (rare[:, None] - rare.mean()) / rare.std()
    classes = np.arange(50_000) % 2
    [(rows, weights)] = stratified_rows(position, classes, np.ones(50_000), [4000], [column])
    assert weights[rare[rows]].tolist() == [1] * 12 and weights.sum() == 50_000
