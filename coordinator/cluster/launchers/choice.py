"""The launcher that the options ask for."""

from ....experiment.errors import InputError
from ....experiment.plan import Plan
from .base import Launcher
from .join import JoinLauncher
from .local import LocalLauncher


def choose_launcher(plan: Plan) -> Launcher:
    if plan.options.dask is not None:
        try:
            from .dask import DaskLauncher
        except ImportError as error:
            raise InputError(f"--dask needs the extra lossnet[dask]: {error}") from None
        return DaskLauncher(plan)
    return JoinLauncher(plan) if plan.options.listen else LocalLauncher(plan)
