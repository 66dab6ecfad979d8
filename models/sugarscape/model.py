"""Sugarscape (Epstein and Axtell; the variant in Mesa's examples).

Agents roam a landscape on which sugar grows back, and starve if they find less than they burn.
`simulate` uses a generated map. For another, write `simulate = make_simulator("my_map.txt")`.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from numba import njit

SIZE = 50
HILLS = ((10.6, 38.4), (34.4, 14.6))  # row, column
RADII = (5.9, 10.9, 16.7, 23.6)
AGENTS = 100
STEPS = 30
LEAST_WEALTH, MOST_WEALTH = 6, 24
MOST_CAPACITY = 10**9

Simulator = Callable[[dict[str, int], int], dict[str, int]]


def simulate(params: dict[str, int], seed: int) -> dict[str, int]:
    """The number of agents alive after 30 steps on the generated map."""
    return _simulate_on(default_map(), params, seed)


def make_simulator(path: str | os.PathLike[str]) -> Simulator:
    """`simulate` on the map in a file."""
    # A study counts the arguments of a partial as part of the model, so it notices another map.
    return partial(_simulate_on, read_map(path))


@cache
def default_map() -> np.ndarray:
    """A cell's capacity is the number of the radii that reach it from the nearer hill."""
    rows, columns = np.indices((SIZE, SIZE))
    distance = np.min([np.hypot(rows - row, columns - column) for row, column in HILLS], axis=0)
    return np.sum([distance <= radius for radius in RADII], axis=0)


def read_map(path: str | os.PathLike[str]) -> np.ndarray:
    """Capacities from a text file: a line for each row, of whole numbers with spaces between."""
    try:
        lines = Path(path).expanduser().read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeError) as error:
        raise ValueError(f"The sugar map {path} cannot be read: {error}") from None
    rows: list[list[int]] = []
    for number, line in enumerate(lines, 1):
        where = f"Line {number} of the sugar map {path}"
        if row := [_capacity(word, where) for word in line.split()]:
            if rows and len(row) != len(rows[0]):
                raise ValueError(f"{where} has {len(row)} cells; the first has {len(rows[0])}.")
            rows.append(row)
    if not rows:
        raise ValueError(f"The sugar map {path} is empty.")
    return np.array(rows)


def _capacity(word: str, where: str) -> int:
    try:
        value = float(word)
    except ValueError:
        value = np.nan
    if not (0 <= value <= MOST_CAPACITY and value.is_integer()):
        raise ValueError(f"{where} has {word!r:.40}, not a whole number from 0 to {MOST_CAPACITY}.")
    return int(value)


def _simulate_on(capacity: np.ndarray, params: dict[str, int], seed: int) -> dict[str, int]:
    metabolism, vision = int(params["metabolism"]), int(params["vision"])
    if min(metabolism, vision) < 1:
        raise ValueError(f"metabolism and vision must be at least 1, not {metabolism}, {vision}.")
    rng = np.random.default_rng(seed)
    places = rng.integers(capacity.shape, size=(AGENTS, 2))
    wealth = rng.integers(LEAST_WEALTH, MOST_WEALTH, AGENTS, endpoint=True)
    burns = rng.integers(1, metabolism, AGENTS, endpoint=True)
    sees = rng.integers(1, vision, AGENTS, endpoint=True)
    moves = _moves(min(vision, sum(capacity.shape)))
    return {"population": int(_run(capacity, places, wealth, burns, sees, moves, rng))}


@cache
def _moves(vision: int) -> np.ndarray:
    """Rows of (down, across, squared length) within sight, the shortest first."""
    down, across = np.mgrid[-vision : vision + 1, -vision : vision + 1].reshape(2, -1)
    moves = np.column_stack([down, across, down**2 + across**2])[abs(down) + abs(across) <= vision]
    return moves[np.argsort(moves[:, 2], kind="stable")]


def _compiled(function: Callable) -> Callable:
    # Numba's cache fails to load under another module name, as when this folder is copied or the
    # file is imported as plain `model`. This gives each name a cache of its own.
    function.__qualname__ = f"{__name__}.{function.__qualname__}"
    return njit(cache=True)(function)


@_compiled
def _run(
    capacity: np.ndarray,
    places: np.ndarray,
    wealth: np.ndarray,
    burns: np.ndarray,
    sees: np.ndarray,
    moves: np.ndarray,
    rng: np.random.Generator,
) -> int:
    sugar, crowd, richest = capacity.copy(), np.zeros_like(capacity), capacity.max()
    for row, column in places:
        crowd[row, column] += 1
    for _ in range(STEPS):
        sugar = np.minimum(sugar + 1, capacity)
        for i in np.argsort(rng.random(len(wealth))):
            if wealth[i] <= 0:
                continue
            row, column = places[i]
            crowd[row, column] -= 1
            row, column = _best_cell(sugar, crowd, row, column, sees[i], moves, richest, rng)
            places[i, 0], places[i, 1] = row, column
            wealth[i] += sugar[row, column] - burns[i]
            sugar[row, column] = 0
            crowd[row, column] += wealth[i] > 0
    return int((wealth > 0).sum())


@_compiled
def _best_cell(
    sugar: np.ndarray,
    crowd: np.ndarray,
    row: int,
    column: int,
    vision: int,
    moves: np.ndarray,
    richest: int,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """The richest of an agent's own cell and the empty ones in sight; then the nearest."""
    best, most, nearest, ties = (row, column), sugar[row, column], 0, 1
    for k in range(1, len(moves)):
        down, across, length = moves[k, 0], moves[k, 1], moves[k, 2]
        if length > vision**2 or (most == richest and length > nearest):
            break  # all that follow are out of sight, or cannot be better
        r, c = row + down, column + across
        inside = 0 <= r < sugar.shape[0] and 0 <= c < sugar.shape[1]
        if not inside or abs(down) + abs(across) > vision or crowd[r, c]:
            continue
        if sugar[r, c] > most:
            best, most, nearest, ties = (r, c), sugar[r, c], length, 1
        elif sugar[r, c] == most and length == nearest:
            ties += 1
            if rng.random() * ties < 1:  # leaves each of the ties equally likely
                best = r, c
    return best
