"""The built-in methods, by name."""

from .admm import ADMM
from .base import Method
from .cacdm import CACDM
from .cdm import CDM
from .overlap import Overlap
from .sync import Sync
from .sync_accelerated import SyncAccelerated
from .sync_admm import SyncADMM

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (CDM, CACDM, Sync, SyncAccelerated, Overlap, ADMM, SyncADMM)
}


def automatic(problem: str, is_narrow: bool, dual_flags: bool) -> type[Method]:
    """What `--method auto` runs. The dual methods need an exact ∇f* at each exchange."""
    cheap = problem in ("average", "custom") or (problem == "ridge" and is_narrow)
    return CACDM if cheap or dual_flags else ADMM
