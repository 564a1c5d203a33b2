"""The built-in methods, by name."""

from .base import Method
from .cacdm import CACDM
from .cdm import CDM
from .overlap import Overlap
from .sync import Sync
from .sync_accelerated import SyncAccelerated

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (CDM, CACDM, Sync, SyncAccelerated, Overlap)
}
