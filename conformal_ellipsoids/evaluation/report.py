"""What `evaluate` returns."""

from __future__ import annotations

import html
import os
import textwrap

from ..inputs.aliases import Table
from . import text
from .findings import Findings


class Report(Findings):
    """Coverage and size on holdout data. It prints well, in a terminal and in a notebook.

    Attributes:
        confidence_level: The promised rate.
        coverage: The share of the regions that held their whole truth: `n_covered` of `n`.
        interval: A 95% interval for the coverage. For forecasts it is for the long-run rate, and allows for
            overlapping paths, a gap, lasting volatility and shocks that series share. With too few dates for that it
            is printed as "for these dates only".
        size: The mean of volume^(1 / rank).
        rank: The number of coordinates that are not flat.
        verdict: What the coverage means, in a sentence.
        bands: The `coverage` of the prediction intervals in each scope of `Regions.bands`, from simultaneous ("all") to
            pointwise ("each"); None if the regions have no calibrated bands.
        bands_by_target: In each series' own units: the mean width of each scope, the `interval_score` of "each", and
            the mean absolute error of the centre and of the model's own prediction.
        own_quantiles: The model's own quantiles beside the calibrated ones, in the rows "model" and "calibrated"; None
            if it gave none. `coverage` is that of single values. `joint_coverage` is that of whole paths or rows, by
            the model's intervals and by the joint bands. `pinball_loss` is in the data's units, and `relative_loss`
            is its ratio to the model's when each series counts alike.
        own_quantiles_verdict: Which were better, allowing for chance, in a sentence; else None.
        by_target: How often each target's `bounds` held (over all its steps), their `width`, and its
            `share_of_misses`: its part in the distance of the truths that fell outside.
        by_size: Coverage by quartile of the regions' size, smallest first.
        by_group: Coverage by group, or by series in a panel; else None.
        by_step: For paths, how often all `bounds` of each step held, and its `share_of_misses`; else None.
        over_time: For forecasts, the rolling coverage by origin; else None.
        longest_miss_run: For forecasts, the most misses in a row; else None.
        worst_slab: Given `X` and 50 rows, the coverage in the slab of feature space, holding a fifth of the rows or
            more, that was worst on half the rows, measured on the others; else None.
    """

    def __repr__(self) -> str:
        sections = [self.verdict, "\n".join(f"{name:<23}{value}" for name, value in text.facts(self))]
        if self._own is not None:
            sentences = textwrap.fill(text.own_sentences(self), width=100)
            sections.append(f"{text.OWN_TITLE}\n{sentences}\n{text.own_table(self).to_string()}")
        sections += [f"{title}\n{table.to_string()}" for title, table in text.tables(self)]
        return "\n\n".join(sections)

    def _repr_html_(self) -> str:
        sections = [f"<p><strong>{html.escape(self.verdict)}</strong></p>", text.facts_html(self)]
        if self._own is not None:
            sections.append(f"<h3>{text.OWN_TITLE}</h3>{text.own_html(self)}")
        sections.append(text.tables_html(self))
        return "".join(sections)

    def save_html(self, path: str | os.PathLike[str], *, history: Table | None = None) -> None:
        """Write one self-contained page with the verdict, the tables and pictures.

        For forecasts, `history` is the series up to the end of the holdout, which the fan charts then show.
        """
        from .page import write_page  # matplotlib is slow to load

        write_page(path, self, history)
