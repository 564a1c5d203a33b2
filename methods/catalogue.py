"""The built-in methods, by name."""

from .admm import ADMM
from .base import ROUNDS, Method
from .cacdm import CACDM
from .cdm import CDM
from .overlap import Overlap
from .sync import Sync
from .sync_accelerated import SyncAccelerated
from .sync_admm import SyncADMM

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (CDM, CACDM, Sync, SyncAccelerated, Overlap, ADMM, SyncADMM)
}


def contenders(needs_gradient: bool, dual_flags: bool) -> list[str]:
    """The strongest methods for a problem, those in rounds first. Each wins on some graph."""
    dual: list[type[Method]] = [] if needs_gradient else [SyncAccelerated, CACDM, Overlap]
    primal: list[type[Method]] = [] if dual and dual_flags else [SyncADMM, ADMM]
    methods = dual + primal
    return [method.name for method in sorted(methods, key=lambda m: m.schedule != ROUNDS)]


def automatic(problem: str, is_narrow: bool, dual_flags: bool) -> type[Method]:
    """What `--method auto` runs. The dual methods need an exact ∇f* at each exchange."""
    cheap = problem in ("average", "custom") or (problem == "ridge" and is_narrow)
    return CACDM if cheap or dual_flags else ADMM
