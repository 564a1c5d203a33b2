"""The launcher that the options ask for."""

from ....experiment.outline import Outline
from ....inputs.errors import InputError
from .base import Launcher
from .join import JoinLauncher
from .local import LocalLauncher


def choose_launcher(outline: Outline) -> Launcher:
    if outline.options.dask is not None:
        try:
            from .dask import DaskLauncher
        except ImportError as error:
            raise InputError(f"--dask needs the extra lossnet[dask]: {error}") from None
        return DaskLauncher(outline)
    return JoinLauncher(outline) if outline.options.listen else LocalLauncher(outline)
