import numpy as np
import pytest

from offbeat import Status, Verdicts, scoring


def test_rates_by_hand():
    known, flagged, none = Status.KNOWN, Status.ANOMALY, Status.WARMING_UP
    rows = [
        ("a", known, 0, 1.0),
        ("a", known, 1, 2.0),
        ("b", flagged, 1, 5.0),
        ("b", none, -1, np.nan),
        ("other", flagged, 0, 4.0),
        ("other", none, -1, np.nan),
        ("", flagged, 0, 9.0),
    ]
    truth, status, label, score = map(np.array, zip(*rows, strict=True))
    rates = scoring.measure([(Verdicts(("a", "b"), status, label, score, score), truth)])
    assert rates == scoring.Rates(
        accuracy=0.5, learned=0.25, unlearned=0.5, false_alarms=0.25, auroc=pytest.approx(2 / 8)
    )


def test_accuracy_and_auroc_of_bare_names_and_scores():
    assert scoring.accuracy(np.array(["a", "b", "", ""]), np.array(["a", "a", "a", ""])) == 1 / 3
    # Of the six pairs, the sought score wins two and ties one.
    sought = np.array([True, True, False, False, False])
    assert scoring.auroc(np.array([3, 1, 1, 2, np.nan]), sought) == pytest.approx(2.5 / 6)
    assert np.isnan(scoring.auroc(np.ones(2), sought[:2]))
