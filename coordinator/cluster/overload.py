"""Say, after a run, whether the machine kept its clocks."""

from typing import Any

from ...experiment.plan import Plan
from ..measure.totals import Totals
from .time_unit import Costs, round_up, show

MAX_LOAD = 0.9
MAX_SLIP = 0.1
STOPPING_SECONDS = 0.01


def review_clocks(
    plan: Plan, totals: Totals, costs: Costs, unit: float, units: float, automatic: float
) -> dict[str, Any]:
    """How well the clocks were kept. `better_unit` is set when they were not."""
    seconds = max(units * unit, 1e-9)
    loads = [cpu / seconds for cpu in totals.per_host(lambda counts: counts.cpu)]
    load = max(max(loads), sum(loads) / len(loads) * costs.crowding)
    lag = totals.total(lambda counts: counts.lag)
    clocks: dict[str, Any] = {
        "timer_lag": lag / max(totals.total(lambda counts: counts.rings), 1) * unit,
        "cpu_load": load,
    }
    if plan.flat_out:
        return clocks
    achieved = float(totals.exchanges().sum()) / max(units, 1e-9)
    asked = float(plan.tuning.rates.expected.sum())
    waiters = plan.schedule.waiters(len(plan.network.names), plan.network.delay)
    slip = (lag + totals.total(lambda counts: counts.overrun)) / (waiters * max(units, 1e-9))
    if plan.schedule.lockstep and asked and not plan.faults and not plan.options.jitter:
        # Rounds have a known length, so all lateness shows, that of messages too.
        slip = max(slip, 1 - achieved / asked - STOPPING_SECONDS / seconds)
    clocks |= {"slip": slip, "asked_rate": asked, "achieved_rate": achieved, "better_unit": None}
    # A late node also holds up its neighbours, so the rate can fall by more than the slip.
    late = slip > MAX_SLIP or (slip > MAX_SLIP / 2 and achieved < 0.85 * asked and not plan.faults)
    if achieved and (late or (load > MAX_LOAD and seconds > 0.2)):
        demand = load * max(1.0, asked / achieved)
        clocks["better_unit"] = round_up(max(automatic, 2 * unit, unit * demand / 0.5))
    return clocks


def overload_warning(clocks: dict[str, Any], unit: float) -> str:
    return (
        f"overloaded: this machine could not keep a unit of {show(unit)} (CPU load "
        f"{clocks['cpu_load']:.0%}, {min(clocks['slip'], 1):.0%} of the time lost to lateness), so the "
        f"times measure the CPU and not the method; use --time-unit {show(clocks['better_unit'])}"
    )
