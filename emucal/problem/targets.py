"""Targets. Each turns one output of a run into *columns*: numbers with a range that matches."""

import math
import numbers
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from emucal.errors import ProblemError
from emucal.problem.containers import as_numbers
from emucal.problem.correlated import Correlation
from emucal.problem.parameters import (
    Choice,
    Distribution,
    Integer,
    Real,
    Shares,
    as_distribution,
    prior_from_spec,
)
from emucal.problem.validation import flag, number, scalar, set_fields

SizePrior = Real | Distribution
NO_ARGUMENTS = {"kind", "labels", "pairing", "in_days"}  # keys of a stored target
NO_LOG = "but log=True needs a value above 0. For counts with zeros, use Counts"


@dataclass(frozen=True)
class Columns:
    """A target's columns: where each matches, and the stated errors as standard deviations."""

    low: np.ndarray
    high: np.ndarray
    sd: np.ndarray
    discrepancy: np.ndarray

    @classmethod
    def single(cls, low: float, high: float, sd: float, discrepancy: float) -> "Columns":
        return cls(*(np.array([value]) for value in (low, high, sd, discrepancy)))


@dataclass(frozen=True)
class Grid:
    """Where the columns of a series lie in time."""

    clock: np.ndarray  # ascending: steps, the target's own times, or days for dates
    timed: bool  # the target has times of its own, so an output needs them too
    dated: bool


class Target:
    """Maps a run's output to columns, on a scale where the target's stated error is normal.

    The kernel, the emulators and the waves see only columns. All else is asked of the target,
    never inferred from its class. A subclass registers itself under its name, and needs only
    `_columns`. The defaults describe one number with a normal error; otherwise override:

    - `_measure`, to read another shape of output, with `_grid` for a series, or `_is_scalar`
      and `_parts` for anything else.
    - `_residuals` and its inverse `_outputs`, for an error that is not normal in the output's
      units. `Likelihood` derives these, and `_columns`, from a log likelihood.
    - `_observe`, if an observation is not its output plus a normal error in the columns.
    - `_correlation`, if its columns' errors are correlated.
    - `_error_label` and `_pairwise_variance`, if it reduces the output to an error by a metric.
    - `_sizes` and `_log_peak`, if `error_size` lets a prior stand for a size. Read it with `_size`.
    - `_spec`, `_from_spec` and `_arguments`, unless its attributes are its arguments and are JSON.
    """

    _usage: ClassVar[str] = ""  # how messages offer this kind, if they should
    # These may hold a prior.
    _sizes: ClassVar[tuple[str, ...]] = ("sd", "discrepancy", "dispersion", "correlation")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A namesake from another module must not change what a stored study means.
        if _KINDS.get(cls.__name__, cls).__module__ == cls.__module__:
            _KINDS[cls.__name__] = cls

    def _columns(self) -> Columns:
        raise NotImplementedError

    def _measure(self, output: Any) -> np.ndarray:
        """The output as read, one number a column. Raises ValueError, saying what is wrong."""
        values = as_numbers(output)
        if values.size != 1:
            raise ValueError(f"has {values.size} values where the target has one")
        return values.reshape(1)

    def _residuals(self, outputs: np.ndarray) -> np.ndarray:
        """The columns of outputs as read, (..., columns). Increasing; infinite where impossible."""
        return outputs

    def _outputs(self, columns: np.ndarray) -> np.ndarray:
        """The inverse of `_residuals`, with which plots and messages show the output's units."""
        return columns

    def _observe(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What might be observed of each of (draws, columns) outputs, one column at a time.

        Raises ValueError, saying what to do, if the target has no such thing.
        """
        columns = self._columns()
        errors = np.hypot(columns.sd, columns.discrepancy) * rng.standard_normal(outputs.shape)
        return self._outputs(self._residuals(outputs) + errors)

    @property
    def _observed(self) -> np.ndarray:
        """In the units of `_observe`, (2, columns): the ends of what was observed."""
        columns = self._columns()
        return self._outputs(np.array([columns.low, columns.high]))

    @property
    def _bounds(self) -> tuple[float, float]:
        """The least and the greatest output that `_measure` gives."""
        return -math.inf, math.inf

    @property
    def _is_relative(self) -> bool:
        """Whether its errors are ratios, so that an output of 0 is infinitely far off."""
        return bool(np.isinf(self._residuals(np.zeros(len(self._columns().low)))).all())

    @property
    def _size_unit(self) -> str:
        """Two targets' error sizes of one name mean the same only if this is the same."""
        return "log" if self._is_relative else self._error_label

    @property
    def _point_labels(self) -> list[str] | None:
        """What the user calls each column; None if the output is one number."""
        count = len(self._columns().low)
        return None if count == 1 and self._grid is None else list(map(str, range(count)))

    def _point_names(self, name: str) -> list[str]:
        labels = self._point_labels
        return [name] if labels is None else [f"{name}[{label}]" for label in labels]

    @property
    def _is_deviance(self) -> bool:
        """Whether its columns are a likelihood's residuals, which bend with the output."""
        return False

    @property
    def _grid(self) -> Grid | None:
        """None unless it is a series, whose columns are emulated together and drawn as a curve."""
        return None

    @property
    def _is_scalar(self) -> bool:
        """Whether the output is one number, and so one cell of a table."""
        return self._grid is None

    @property
    def _parts(self) -> list[Any] | None:
        """The output's keys, if it is a dict or a table."""
        return None

    @property
    def _correlation(self) -> Correlation | None:
        """Of the discrepancies of its columns, if they have one."""
        return None

    @property
    def _correlated(self) -> bool:
        return self._correlation is not None

    @property
    def _span(self) -> float:
        """From its first point to its last, in the units of a correlation."""
        return float(np.ptp(grid.clock)) if (grid := self._grid) else 0.0

    @property
    def _doubts(self) -> list[str]:
        """Why its points may not be paired with the output's as the user meant."""
        return []

    @property
    def _limits(self) -> np.ndarray:
        """For each column, 1 where the measurement lay below a limit, -1 where above, or else 0."""
        return np.zeros(len(self._columns().low), dtype=int)

    @property
    def _may_be_total(self) -> bool:
        """Whether to ask, if it only grows."""
        return False

    @property
    def _sizes_are_linear(self) -> bool:
        """Whether another size only shifts and stretches its columns, as the correction assumes."""
        return True

    @property
    def _priors(self) -> dict[str, SizePrior]:
        """The error sizes that are inferred."""
        return {name: size for name, size in vars(self).items() if isinstance(size, SizePrior)}

    def _size(self, name: str) -> Any:
        """An error size. For one that is inferred, the columns are those at its prior's median."""
        size = getattr(self, name)
        return float(size._values(np.array(0.5))) if isinstance(size, SizePrior) else size

    def _given(self, **sizes: float) -> "Target":
        """The same target, with numbers in place of its priors."""
        other = copy(self)
        set_fields(other, **sizes)
        return other

    @property
    def _log_peak(self) -> float:
        """The log likelihood of a perfect match, up to a term that no size changes."""
        columns = self._columns()
        if correlation := self._correlation:
            return -correlation.log_det(columns.sd, columns.discrepancy, 0 * columns.sd) / 2
        tails = math.sqrt(2 * math.pi) * np.hypot(columns.sd, columns.discrepancy)
        area = columns.high - columns.low + tails
        return float(-np.log(area[np.isfinite(area) & (self._limits == 0)]).sum())

    @property
    def _error_label(self) -> str:
        """Empty, unless `_measure` gives an error by a metric and not the output itself."""
        return ""

    def _pairwise_variance(self, outputs: list[Any]) -> float:
        """The variance of the metric between pairs of replicates, if there is an `_error_label`."""
        raise NotImplementedError

    @property
    def _asks_for_nearest(self) -> bool:
        """Whether it asks for an error of 0, which noise puts out of reach."""
        return False

    @property
    def _has_code(self) -> bool:
        """Whether it calls a function of the user's, which a stored study cannot hold."""
        return False

    def _spec(self) -> dict[str, Any]:
        """The stored form. Once released, it never changes."""
        return {"kind": type(self).__name__} | {name: self._size_spec(name) for name in vars(self)}

    def _size_spec(self, name: str) -> Any:
        size = getattr(self, name)
        if isinstance(size, SizePrior):
            return size._spec()
        return size.tolist() if isinstance(size, np.ndarray) else size

    @classmethod
    def _from_spec(cls, spec: Mapping[str, Any]) -> "Target":
        return cls(**{key: value for key, value in spec.items() if key != "kind"})

    def _arguments(self) -> dict[str, Any]:
        """The spec with its keys as the user types them, for the report."""
        spec = self._spec()
        return {key: spec[key] for key in spec if key == "kind" or key not in NO_ARGUMENTS}


_KINDS: dict[str, type[Target]] = {}


def target_from_spec(spec: Mapping[str, Any]) -> Target:
    if spec["kind"] not in _KINDS:
        raise ProblemError(
            f"The study has a target of the unknown kind {spec['kind']!r}. Upgrade emucal, or "
            "import the module that defines it."
        )
    priors = {
        name: prior_from_spec(spec[name])
        for name in _KINDS[spec["kind"]]._sizes
        if isinstance(spec.get(name), Mapping)
    }
    return _KINDS[spec["kind"]]._from_spec({**spec, **priors})


def usages() -> str:
    """The kinds of target, for a message."""
    *others, last = dict.fromkeys(kind._usage for kind in _KINDS.values() if kind._usage)
    return f"{', '.join(others)} or {last}"


@dataclass(frozen=True)
class Value(Target):
    """One observed number. `sd` (observation error) and `discrepancy` (model error) are sds.

    A prior in place of either has it inferred. With `log`, they are on the log scale, so that 0.1
    is about 10%.
    """

    _usage = "Value(value, sd)"

    value: float
    sd: Any = 0
    discrepancy: Any = 0
    log: bool = False

    def __post_init__(self) -> None:
        set_fields(
            self,
            value=number(self.value, "The target Value"),
            sd=error_size(self.sd, "A Value's sd"),
            discrepancy=error_size(self.discrepancy, "A Value's discrepancy"),
            log=flag(self.log, "log"),
        )
        if self.log and self.value <= 0:
            raise ProblemError(f"The Value is {self.value:g}, {NO_LOG}.")
        if self.log:
            refuse_percentages(self)

    def _columns(self) -> Columns:
        match = 0.0 if self.log else self.value
        return Columns.single(match, match, self._size("sd"), self._size("discrepancy"))

    def _residuals(self, outputs: np.ndarray) -> np.ndarray:
        return log_ratio(outputs, self.value) if self.log else outputs

    def _outputs(self, columns: np.ndarray) -> np.ndarray:
        return self.value * np.exp(columns) if self.log else columns

    def _spec(self) -> dict[str, Any]:
        return {key: value for key, value in super()._spec().items() if key != "log" or value}


@dataclass(frozen=True)
class Interval(Target):
    """A pattern: anything from `low` to `high` matches. One end may be infinite."""

    _usage = "Interval(low, high)"

    low: float
    high: float
    discrepancy: Any = 0

    def __post_init__(self) -> None:
        low = number(self.low, "The target Interval's low", infinite=True)
        high = number(self.high, "The target Interval's high", infinite=True)
        if low > high:
            raise ProblemError(f"Interval({low:g}, {high:g}) has reversed bounds: low comes first.")
        if math.isinf(low) and math.isinf(high):
            raise ProblemError(f"Interval({low:g}, {high:g}) needs at least one finite end.")
        discrepancy = error_size(self.discrepancy, "An Interval's discrepancy")
        set_fields(self, low=low, high=high, discrepancy=discrepancy)

    def _columns(self) -> Columns:
        return Columns.single(self.low, self.high, 0.0, self._size("discrepancy"))


def is_prior(given: Any) -> bool:
    kinds = Real | Distribution | Integer | Choice | Shares
    return isinstance(given, kinds) or hasattr(given, "ppf") or hasattr(given, "icdf")


def error_size(given: Any, what: str, example: str = "Real(0.01, 3, log=True)") -> Any:
    """A size that is known, or the prior of one that is inferred."""
    if isinstance(scalar(given), numbers.Real):
        return number(given, what, least=0)
    prior = as_distribution(given) or given
    if not isinstance(prior, SizePrior) or (isinstance(prior, Distribution) and prior.discrete):
        raise ProblemError(
            f"{what} must be a number, not {given!r:.60}. To infer it, give a continuous prior "
            f"such as {example}, or a scipy distribution with its arguments."
        )
    if (lowest := prior.low if isinstance(prior, Real) else prior.frozen.support()[0]) < 0:
        raise ProblemError(f"{what} cannot be negative, but its prior reaches {lowest:g}.")
    return prior


def refuse_percentages(target: Target) -> None:
    """On the log scale, 10 is a factor of 22,000: the answer would be the prior."""
    for name in ("sd", "discrepancy"):
        if name not in target._priors and (size := np.median(getattr(target, name))) >= 5:
            raise ProblemError(
                f"With log=True, the {name} is that of the natural log, and {size:g} is no "
                f"credible one. For about {size:g}%, give {size / 100:g}."
            )


def log_ratio(outputs: np.ndarray, observed: np.ndarray | float) -> np.ndarray:
    """Minus infinity for an output of 0 or less."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(outputs, 0)) - np.log(observed)
