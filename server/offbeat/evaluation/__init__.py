"""Cross-validation that holds out groups or blocks of time, and its report."""

from offbeat.evaluation.evaluator import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
