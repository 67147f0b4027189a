"""The solvers' speed and size, as ratios to peers in the same run. Usage: python benchmarks/solver.py

R's cluster, MASS and rrcov are included where they are installed.
"""

import math
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.covariance import MinCovDet
from timing import extra_bytes, timed

import conformal_ellipsoids as ce


def cloud(n: int, d: int, outliers: float = 0.0) -> np.ndarray:
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, d)) @ rng.normal(size=(d, d))
    far = rng.random(n) < outliers
    points[far] += 20 * rng.normal(size=(far.sum(), d))
    return points


def size_holding(points: np.ndarray, center: np.ndarray, scatter: np.ndarray, share: float) -> float:
    """Return the size of a peer's shape, scaled to hold the same share of the points as ours."""
    shape = ce.Ellipsoid(center, (scatter + scatter.T) / 2)
    return shape.size * np.sort(shape.distance(points))[math.ceil(share * len(points)) - 1]


def report(work: str, peer: str, ours: tuple[float, float], theirs: tuple[float, float]) -> None:
    print(
        f"{work:<26}{peer:<24}{ours[0]:9.4f} s against {theirs[0]:8.3f} s: {theirs[0] / ours[0]:7.1f} times as fast, "
        f"{ours[1] / theirs[1]:.4f} times the size"
    )


def against_r(work: str, peer: str, points: np.ndarray, share: float, ours: tuple[float, float]) -> None:
    n, d = points.shape
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "points"), Path(folder, "answer")
        points.tofile(given)
        command = [
            "Rscript",
            Path(__file__).with_name("peers.R"),
            peer.partition("::")[2],
            given,
            str(n),
            str(d),
            answer,
        ]
        try:
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            print(f"{work:<26}{peer:<24}did not run; it needs R with that package")
            return
        seconds, center, scatter = np.split(np.fromfile(answer), [1, 1 + d])
    report(work, peer, ours, (seconds[0], size_holding(points, center, scatter.reshape(d, d), share)))


def enclose(points: np.ndarray, repeats: int, solver: str = "native") -> tuple[float, float]:
    seconds, fit = timed(lambda: ce.enclosing_ellipsoid(points, tol=1e-6, solver=solver), repeats)
    return seconds, fit.ellipsoid.size


def hold(points: np.ndarray, repeats: int) -> tuple[float, float]:
    seconds, fit = timed(lambda: ce.confidence_ellipsoid(points, 0.9, random_state=0), repeats)
    return seconds, fit.ellipsoid.size


def main() -> None:
    hold(cloud(500, 10), 1), enclose(cloud(50, 3), 1, "cvxpy")  # compile and import first
    small = cloud(2000, 10)
    ours = enclose(small, 20)
    report("Enclose 2,000 x 10", "cvxpy", ours, enclose(small, 1, "cvxpy"))
    against_r("Enclose 2,000 x 10", "cluster::ellipsoidhull", small, 1, ours)

    for n in (200, 2000, 100_000):
        points, work = cloud(n, 10, outliers=0.05), f"Hold 90% of {n:,} x 10"
        ours = hold(points, 3)
        seconds, peer = timed(partial(MinCovDet(support_fraction=0.9, random_state=0).fit, points))
        report(work, "MinCovDet", ours, (seconds, size_holding(points, peer.location_, peer.covariance_, 0.9)))
        against_r(work, "rrcov::CovMcd", points, 0.9, ours)
        against_r(work, "MASS::cov.rob", points, 0.9, ours)
    print(f"Hold 90% of ten times the points: {hold(cloud(10**6, 10, 0.05), 2)[0] / ours[0]:.1f} times the time")

    large = cloud(10**6, 10)
    seconds, copies = enclose(large, 3)[0], extra_bytes(lambda: enclose(large, 1)) / large.nbytes
    print(
        f"Enclose 1,000,000 x 10: {seconds / timed(lambda: np.cov(large.T), 3)[0]:.1f} np.cov calls, {copies:.2f} "
        "extra copies"
    )
    for n, d in [(20_000, 50), (5000, 200)]:
        points = cloud(n, d, outliers=0.05)
        print(f"{n:,} x {d}: enclose {enclose(points, 1)[0]:.2f} s, hold 90% {hold(points, 1)[0]:.2f} s")


if __name__ == "__main__":
    main()
