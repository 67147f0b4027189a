"""The rules of support by themselves, on series whose habits are planted."""

import numpy as np
import pytest

from conformal_ellipsoids.conformal.support import Support

COUNTS = Support.of_counts(np.full((1, 2), 50), np.zeros((1, 2)), np.zeros((1, 2)))


def test_a_count_stands_for_exactly_the_values_that_are_rounded_to_it():
    truth = np.array([[0.0, 3.0]])
    least, greatest = COUNTS.cells(truth)
    values = np.broadcast_to(np.linspace(-4.995, 5.995, 1100), (1, 2, 1100))
    is_in_cell = (least[..., None] <= values) & (values <= greatest[..., None])
    np.testing.assert_array_equal(is_in_cell, COUNTS.snap(values.copy()) == truth[..., None])


def test_a_sum_of_counts_keeps_the_rules_that_its_weights_keep():
    sums = COUNTS.of_sums(np.array([[1, 2], [1, 0.5], [1, -1]]))
    assert sums.is_whole.tolist() == [[True, False, True]]
    assert sums.is_nonnegative.tolist() == [[True, True, False]]


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (np.arange(101) // 20, 5),
        (np.arange(101) % 20 == 0, np.nan),
        (np.arange(105) % 20 == 0, 0),
        (np.repeat(np.arange(1, 6), 20) * np.tile([3, 2] + [1] * 18, 5), 5),
        (np.r_[np.tile([3, 2] + [1] * 18, 5), 3], np.nan),
    ],
    ids=["a price just raised", "a rare item just sold", "a rare item unsold", "a settled rate", "a rate on the move"],
)
def test_a_series_rests_where_it_has_usually_stayed_after_such_a_step(series, expected):
    values = series.astype(float)[:, None]
    support = Support.of_series(values, lambda each: each.sum(axis=0)[None], values[-2:, None], np.ones(1))
    np.testing.assert_equal(support.resting_value[0, 0], expected)
