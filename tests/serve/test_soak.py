from collections import Counter

from benchmarks.service import running
from benchmarks.soak import KINDS, faults, soak


def test_a_short_soak_has_no_fault():
    with running("--max-body-mib", "1", "--max-seconds", "5") as service:
        outcomes, _ = soak(service, 150, kills=1)
    assert faults(outcomes, service.log, kills=1) == []
    assert {kind for kind, _ in outcomes} == set(KINDS)
    assert len(service.log) >= 150


def test_the_soak_reports_a_wrong_cube_and_a_500_without_a_kill():
    assert faults(Counter([("good", "wrong cube")]), [], 1) == ["1 × good: wrong cube"]
    assert len(faults(Counter(), ['{"status": 500, "error": "KeyError"}', "Traceback"], 2)) == 2
