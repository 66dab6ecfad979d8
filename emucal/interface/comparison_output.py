"""A comparison for the terminal, and as files."""

from pathlib import Path

from emucal.comparison.result import CORRECTED, Comparison, as_text

TABLE = "comparison.csv"
FIGURE = "comparison.png"


def comparison_text(comparison: Comparison) -> str:
    """The table, the medians, and below them the notes, which are too long for a column."""
    table = comparison.table
    parts = [as_text(table.drop(columns="note"))]
    if table["seed"].nunique() > 1:
        parts.append(f"Medians over the seeds:\n{as_text(comparison.summary().reset_index())}")
    parts.append(
        "gap is the largest difference from the emulated posterior in a probability;\n"
        "Monte Carlo error alone can reach gap_limit."
    )
    if table["corrected"].any():
        parts.append(CORRECTED)
    # An arm's other seeds mostly fail for the same reason, and the file has them all.
    noted = table[table["note"] != ""].drop_duplicates(["arm", "outcome"])
    parts += [f"{row.arm}, seed {row.seed}: {row.note}" for row in noted.itertuples()]
    return "\n\n".join(parts)


def write_comparison(folder: Path, comparison: Comparison) -> None:
    comparison.table.to_csv(folder / TABLE, index=False)
    comparison.plot().savefig(folder / FIGURE, dpi=150)
