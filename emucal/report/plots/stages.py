"""Grouping runs by the stage that made them."""

import math
import re

import pandas as pd


def grouped(stages: pd.Series, most: int, *, rounds: bool = True) -> pd.Series:
    """Each run's label. Numbered stages are joined, as "wave 3–4", until `most` labels are left.

    Without `rounds`, all of ABC's rounds are one.
    """
    names = {stage: stage.replace("abc", "ABC") for stage in stages.unique()}
    families: dict[str, list[tuple[int, str]]] = {}
    for stage, name in names.items():
        if name.startswith("ABC") and not rounds:
            names[stage] = "ABC"
        elif numbered := re.fullmatch(r"(.+) (\d+)", name):
            families.setdefault(numbered[1], []).append((int(numbered[2]), stage))
    sizes = dict.fromkeys(families, 1)
    while families and len(set(names.values())) > most:
        family = max(families, key=lambda f: math.ceil(len(families[f]) / sizes[f]))
        members = sorted(families[family])
        if sizes[family] >= len(members):
            break
        sizes[family] += 1
        for start in range(0, len(members), sizes[family]):
            part = members[start : start + sizes[family]]
            label = f"{family} {part[0][0]}" + f"–{part[-1][0]}" * (len(part) > 1)
            names.update({stage: label for _, stage in part})
    return stages.map(names)
