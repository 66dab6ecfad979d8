"""Results as text for a terminal."""

from math import floor, isnan, log10

import pandas as pd

from emucal.inference.posterior import Posterior


def posterior_text(posterior: Posterior) -> str:
    """The summary table, and how far it can be trusted."""
    return (
        f"{summary_text(posterior.summary())}\n\n"
        f"Effective sample size {posterior.ess:.1f} from {len(posterior.particles):,} particles, "
        f"at tolerance {posterior.tolerance:.3g}."
    )


def summary_text(summary: pd.DataFrame) -> str:
    """Each row to the third digit of its own sd, since parameters differ widely in scale."""
    rows = [[_number(cell, row["sd"]) for cell in row] for _, row in summary.iterrows()]
    return pd.DataFrame(rows, index=list(summary.index), columns=summary.columns).to_string()


def runs_text(info: pd.DataFrame) -> str:
    """How many runs were made, how many failed, and the commonest cause."""
    failed = info[info["status"] != "ok"]
    text = f"{len(info):,} runs used, {len(failed):,} failed."
    causes = failed["error"].dropna().map(lambda error: error.strip().rpartition("\n")[2])
    return f"{text} Commonest failure: {causes.mode().iloc[0]}" if len(causes) else text


def _number(value: float, sd: float) -> str:
    if isnan(value):
        return ""
    # A Choice has no sd, and a parameter that is pinned down has none beyond rounding error.
    if not sd > 1e-12 * abs(value):
        return f"{value:.3f}" if isnan(sd) else f"{value:.6g}"
    decimals = 2 - floor(log10(sd))
    return f"{value:.{max(decimals, 0)}f}" if -8 < decimals < 10 else f"{value:.4g}"
