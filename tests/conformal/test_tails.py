import numpy as np

from conformal_ellipsoids.conformal.bank import SideScores
from conformal_ellipsoids.conformal.tails import Tails
from conformal_ellipsoids.geometry.claims import Claim, Quantities


def test_a_joint_radius_is_the_furthest_known_value_in_its_own_tail_if_half_are_known():
    tails = Tails(middle=np.zeros(4), below=np.ones(4), above=np.full(4, 2.0))
    scores = np.array([[1, -1.5, 2, 0], [np.nan, np.nan, 5, -2], [np.nan, np.nan, np.nan, 9]])
    radii = tails.radii(SideScores(-scores, scores), Claim(Quantities(), np.zeros(4, dtype=int), "both", 0.9))
    np.testing.assert_array_equal(radii[:, 0], [1.5, 2.5, np.nan])
