"""Many sources over one data set."""

from .result import SurveyResult
from .run import run_survey

__all__ = ["SurveyResult", "run_survey"]
