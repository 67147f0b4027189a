"""The table of built-in models. --help reads it, so it imports nothing heavy."""

from __future__ import annotations

from typing import NamedTuple


class Model(NamedTuple):
    description: str
    tried_in: tuple[str, ...]  # the modes that try it when --model is not given
    needs_all_series: bool = False


# Simplest first. Theta is fitted anew at each origin, and joint mode has thousands of those. An autoregression needs
# more rows than a panel's series tend to have. So in those modes each runs only on request, as does the mean in joint
# mode, where an autoregression holds it as a special case.
MODELS = {
    "naive": Model("the last value", ("joint", "panel")),
    "mean": Model("the historical mean", ("panel",)),
    "seasonal": Model("the value a season ago", ("joint", "panel")),
    "theta": Model("the Theta method", ("panel",)),
    "ar": Model("an autoregression", ("joint",)),
    "changes": Model("an autoregression of its changes", ("joint",)),
    "var": Model("a vector autoregression", ("joint",), needs_all_series=True),
}


def candidates(asked: str | None, mode: str, has_season: bool) -> list[str]:
    """Return the model that was `asked` for, or else those that the mode tries, simplest first."""
    if asked is None:
        tried = [name for name, model in MODELS.items() if mode in model.tried_in]
        return [name for name in tried if has_season or name != "seasonal"]
    if asked == "seasonal" and not has_season:
        raise ValueError(
            "--model seasonal does not suit these series: they show no season, or are too short for it. Choose "
            "another, or leave it out."
        )
    if MODELS[asked].needs_all_series and mode == "panel":
        raise ValueError(
            f"--model {asked} does not suit a panel, whose series are forecast one at a time. Pass --model ar, or "
            "--mode joint."
        )
    return [asked]
