"""Calibrate expensive stochastic simulators with few runs."""

from emucal import metrics
from emucal.comparison.contest import compare
from emucal.comparison.result import Comparison
from emucal.errors import EmucalError, NoMatch, ProblemError, SimulatorError
from emucal.inference.posterior import Calibration, Posterior
from emucal.matching.region import Region
from emucal.problem.distance import Distance
from emucal.problem.parameters import Choice, Integer, Real, Shares
from emucal.problem.series import Series
from emucal.problem.targets import Interval, Value
from emucal.runs.command import Command
from emucal.study import Study

__all__ = [
    "Calibration",
    "Choice",
    "Command",
    "Comparison",
    "Distance",
    "EmucalError",
    "Integer",
    "Interval",
    "NoMatch",
    "Posterior",
    "ProblemError",
    "Real",
    "Region",
    "Series",
    "Shares",
    "SimulatorError",
    "Study",
    "Value",
    "compare",
    "metrics",
]
