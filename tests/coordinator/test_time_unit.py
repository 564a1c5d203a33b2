"""The automatic unit, for given costs."""

from dataclasses import replace

import numpy as np

from lossnet.coordinator.cluster.time_unit import Costs, choose_unit
from lossnet.experiment.options import gather
from lossnet.experiment.plan import make_plan


def unit(costs, **options):
    plan = make_plan(gather(None, options))
    return choose_unit(plan, np.array_split(np.arange(len(costs.solve)), 2), costs)


def test_shared_links_allow_a_shorter_unit():
    costs = Costs(50e-6, 20e-6, np.zeros(225), np.zeros(225))
    grid = {"graph": "grid:15x15", "stragglers": 0.1}
    assert unit(costs, **grid, links="shared") <= unit(costs, **grid) / 2


def test_a_workers_rare_long_work_fits_in_a_unit():
    light = Costs(50e-6, 20e-6, np.full(16, 4e-4), np.full(16, 4e-4))
    hessians = replace(light, longest=np.full(16, 4e-3))
    ring = {"graph": "cycle:16", "method": "admm"}
    assert unit(light, **ring) < 8 * 4e-3 < unit(hessians, **ring)
