"""Band a million series from Parquet to Parquet on a local Dask cluster. Usage: python benchmarks/million.py [SERIES]

Each series has 36 rows, and three windows of a last-value forecast of 6 steps. The peer is a grouped rolling mean of
the same history, from Parquet to Parquet on the same cluster.
"""

import resource
import sys
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client
from timing import timed

import conformal_ellipsoids as ce

ROWS, HORIZON, PARTITION = 36, 6, 20_000
TABLES = ("history", "backtest", "forecasts")


def write_partition(number: int, folder: Path) -> None:
    rng, ids = np.random.default_rng(number), number * PARTITION + np.arange(PARTITION)
    y = rng.normal(size=(PARTITION, ROWS + HORIZON)).cumsum(axis=1) * rng.lognormal(size=(PARTITION, 1))

    def rows(first: int, stop: int) -> pd.DataFrame:
        times = np.tile(np.arange(first, stop), PARTITION)
        return pd.DataFrame({"unique_id": ids.repeat(stop - first), "ds": times, "y": y[:, first:stop].ravel()})

    def window(origin: int) -> pd.DataFrame:
        return rows(origin, origin + HORIZON).assign(cutoff=origin - 1, naive=y[:, origin - 1].repeat(HORIZON))

    backtest = pd.concat(window(ROWS - back * HORIZON) for back in (3, 2, 1))
    for name, table in zip(TABLES, (rows(0, ROWS), backtest, window(ROWS).drop(columns=["cutoff", "y"])), strict=True):
        (folder / name).mkdir(exist_ok=True)
        table.to_parquet(folder / name / f"{number:05}.parquet", index=False)


def rolling_mean(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(y=frame.groupby("unique_id")["y"].rolling(12).mean().to_numpy())


def main(n_series: int) -> None:
    with (
        tempfile.TemporaryDirectory() as name,
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client,
    ):
        folder = Path(name)
        client.gather(client.map(write_partition, range(n_series // PARTITION), folder=folder))
        history, backtest, forecasts = (dd.read_parquet(folder / table) for table in TABLES)

        def band() -> None:
            panel = ce.PanelCalibrator(random_state=0).conformalize(backtest, history=history)
            panel.predict_region(forecasts).bands().to_parquet(folder / "bands")

        ours, peer = timed(band)[0], timed(lambda: history.map_partitions(rolling_mean).to_parquet(folder / "means"))[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        n_rows = len(dd.read_parquet(folder / "bands"))
        print(f"{n_rows:,} rows of bands in {ours:.0f} s, or {ours / peer:.1f} rolling means.")
        print(f"The caller's peak memory was {peak / 1e9:.2f} GB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
