"""False alarms per 100 bed-days, from every protocol in which the claim is true."""

from collections.abc import Sequence

from scipy import stats

from whosebeat.evaluation.reports import Figure, Report
from whosebeat.evaluation.wards.electrodes import OWN
from whosebeat.evaluation.wards.scenes import FALSE_ALARMS

PROTOCOLS = ("icu", "emergency", "later", "anywhere", "bedside", "ward", "electrodes")

_UNIT = "per 100 bed-days"
_ELECTRODE_CHANGES_A_DAY = 1.0


def sum_up(reports: Sequence[Report]) -> Report:
    """A recording is run in several settings, which are not independent, so each protocol's worst counts."""
    worst = [max(own, key=lambda one: (one.value, one.hours or 0)) for own in map(_counts, reports) if own]
    count, days = int(sum(one.value for one in worst)), sum(one.hours or 0 for one in worst) / 24
    low, high = stats.gamma.ppf(0.025, count) if count else 0.0, stats.gamma.ppf(0.975, count + 1)
    running = [100 * value / days for value in (count, low, high)]

    [changes] = (one for r in reports for one in r.figures if (one.setting, one.measure) == (OWN, "mismatch"))
    exact = stats.binomtest(changes.count or 0, changes.total or 1).proportion_ci()
    changing = [
        _ELECTRODE_CHANGES_A_DAY * value for value in (changes.value, 100 * exact.low, 100 * exact.high)
    ]
    rows = {
        f"{24 * days:.0f} h of signal": running,
        "one change of electrodes a day": changing,
        "together": [a + b for a, b in zip(running, changing, strict=True)],
    }
    return Report(
        "false-alarms",
        f"From {', '.join(report.protocol for report in reports)}, each in its worst setting. "
        "The intervals are exact ones for a count, and are added for the last row.",
        [
            Figure(name, FALSE_ALARMS, rate, _UNIT, (float(a), float(b)))
            for name, (rate, a, b) in rows.items()
        ],
    )


def _counts(report: Report) -> list[Figure]:
    return [one for one in report.figures if one.measure == FALSE_ALARMS and one.hours]
