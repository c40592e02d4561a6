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
