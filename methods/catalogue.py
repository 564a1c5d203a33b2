"""The built-in methods, by name."""

from typing import Any

from ..protocol.faults import LOSS, OUTAGE, RESTART
from .a2cid2 import A2CiD2
from .ad_psgd import ADPSGD
from .admm import ADMM
from .asy_sonata import AsySonata
from .base import CONJUGATE, ROUNDS, Method
from .cacdm import CACDM
from .cdm import CDM
from .choco import Choco
from .dadao import DADAO
from .dgd import DGD
from .extra import EXTRA
from .gradient_tracking import GradientTracking
from .nids import NIDS
from .opapc import OPAPC
from .overlap import Overlap
from .sync import Sync
from .sync_accelerated import SyncAccelerated
from .sync_admm import SyncADMM

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        CDM,
        CACDM,
        Sync,
        SyncAccelerated,
        Overlap,
        ADMM,
        SyncADMM,
        DGD,
        GradientTracking,
        EXTRA,
        NIDS,
        OPAPC,
        Choco,
        ADPSGD,
        A2CiD2,
        DADAO,
        AsySonata,
    )
}


def automatic(
    problem: str, suits_dual: bool, dual_flags: bool, primal: bool = False
) -> type[Method]:
    """What `--method auto` runs. The dual methods need an exact ∇f* at each exchange.

    `suits_dual` means that each node can hold its Hessian, and has the rows to fill it.
    `primal` means that a step or a batch was given, or that the objective states no σ and L.
    """
    if primal:
        return GradientTracking
    cheap = problem in ("average", "custom") or (problem == "ridge" and suits_dual)
    return CACDM if cheap or dual_flags else ADMM


def contenders(chosen: type[Method], dual_flags: bool) -> list[str]:
    """The strongest methods where `auto` has chosen this one, those in rounds first."""
    dual: list[type[Method]] = (
        [SyncAccelerated, CACDM, Overlap] if chosen.needs == CONJUGATE else []
    )
    primal: list[type[Method]] = [] if dual and dual_flags else [SyncADMM, ADMM]
    if not chosen.convex:
        primal = [DGD, GradientTracking, ADPSGD, AsySonata]
    return [method.name for method in sorted(dual + primal, key=lambda m: m.schedule != ROUNDS)]


def listed() -> list[dict[str, Any]]:
    """What `lossnet methods` prints."""
    return [
        {
            "method": name,
            "schedule": method.schedule,
            "needs": [method.needs, *["σ"] * method.convex],
            "exact": method.exact,
            "proof": method.proof,
            "survives": [harm for harm in (OUTAGE, RESTART, LOSS) if harm in method.survives],
            "compressors": list(method.compressors),
            "citation": method.citation,
        }
        for name, method in METHODS.items()
    ]
