import numpy as np
import pytest
from scipy.stats import beta

from conformal_ellipsoids.conformal.radius.rank import conformal_radius, conformal_rank, radius_rows, scores_needed


@pytest.mark.parametrize(
    ("n", "level", "rank"), [(15, 0.9, 15), (40, 0.8, 33), (99, 0.9, 90), (74, 0.68, 51), (19, 0.95, 19)]
)
def test_the_rank_is_exact(n, level, rank):
    assert conformal_rank(n, level) == rank
    assert conformal_radius(np.arange(n, 0, -1.0), level) == rank


@pytest.mark.parametrize(("n", "level", "needed"), [(18, 0.95, 19), (48, 0.99, 99)])
def test_too_few_scores_name_the_number_needed(n, level, needed):
    with pytest.raises(ValueError, match=f"it needs {needed}"):
        conformal_radius(np.ones(n), level)


@pytest.mark.parametrize("n", [29, 100, 1000])
def test_an_assured_rank_is_the_first_whose_beta_law_clears_the_level(n):
    rank = conformal_rank(n, 0.9, assurance=0.95)
    assert beta.sf(0.9, rank, n + 1 - rank) >= 0.95 > beta.sf(0.9, rank - 1, n + 2 - rank)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.99])
def test_the_split_always_leaves_enough_on_both_sides(level):
    for n in range(scores_needed(level) + 8, 600):
        assert scores_needed(level) <= radius_rows(n, 5, level) <= n - 8


@pytest.mark.parametrize(
    ("n", "d", "assurance", "expected"),
    [
        (60, 5, None, 29),  # half, which is short of four expected misses
        (150, 3, None, 39),  # four expected misses
        (1000, 49, None, 249),  # a quarter
        (1000, 50, None, 199),  # a fifth, where the shape has many numbers to fit
        (1000, 1, None, 499),  # half, where it has none
        (1000, 5, 0.9, 499),
        (100_000, 5, None, 79_999),  # all that the shape has no use for
    ],
)
def test_the_radius_gets_its_share_of_the_rows_and_wastes_no_coverage(n, d, assurance, expected):
    assert radius_rows(n, d, 0.9, assurance) == expected
    assert conformal_rank(expected, 0.9) / (expected + 1) == pytest.approx(0.9)


@pytest.mark.parametrize(("n", "subject"), [(1, "1 calibration row is"), (16, "16 calibration rows are")])
def test_too_few_rows_to_split_are_told_how_many_it_takes(n, subject):
    with pytest.raises(ValueError, match=f"{subject} too few.* 17 in all"):
        radius_rows(n, 2, 0.9)
