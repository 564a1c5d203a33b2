"""Holds a user's Method to its contract, and says where it was broken."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..optim.custom import UserCodeError, call
from ..protocol.messages import MAX_PARTS, Payload, alike
from .base import BROADCAST, EDGE_LOCKS, NODE_LOCKS, ROUNDS, Method

_NEEDED = {
    ROUNDS: ("update",),
    NODE_LOCKS: ("exchange",),
    EDGE_LOCKS: ("exchange",),
    BROADCAST: ("descend", "hear"),
}
_CHANGE_X = (
    "start",
    "update",
    "exchange",
    "descend",
    "hear",
    "advance",
    "apply",
    "repair",
    "forget",
)
_OTHERS = ("point", "pace", "task", "solve", "answer", "conserved")


class StartsLate:
    """A method whose `start` may use the step and the edges' weights, and so must wait for them."""


def _place(hook: Callable[..., Any]) -> str:
    code = hook.__code__
    return f"{code.co_name} ({code.co_filename}, line {code.co_firstlineno})"


def _sealed(value: Any) -> Any:
    """Arrays that others share cannot be written to, so that `received[0] += 1` fails on its line."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return type(value)(map(_sealed, value)) if type(value) in (tuple, list) else value


def _guarded(hook: Callable[..., Any], changes_x: bool) -> Callable[..., Any]:
    def guarded(self: Method, *args: Any) -> Any:
        who, dim = f"node {self.node.name}: the method's {hook.__name__}", self.node.objective.dim
        value = call(who, hook, self, *map(_sealed, args))
        x = getattr(self, "x", None)
        sound = isinstance(x, np.ndarray) and x.shape == (dim,)
        if changes_x and type(self).look is _look and not sound:
            found = f"shape {x.shape}" if isinstance(x, np.ndarray) else type(x).__name__
            raise UserCodeError(
                f"node {self.node.name}: after {_place(hook)}, x is {found}; expected shape ({dim},)"
            )
        return value

    return guarded


def _named(hook: Callable[..., Any], label: str) -> Callable[..., Any]:
    """For the hooks that plan, measure or count: an exception in one is the user's, too."""

    def named(*args: Any, **keywords: Any) -> Any:
        return call(f"{label}: the method's {hook.__name__}", partial(hook, **keywords), *args)

    return named


def _look(self: Method, elapsed: float) -> Any:
    return self.x.copy()  # users may change their own vectors in place


def _checked_message(method: Method, value: Any, hook: Callable[..., Any]) -> Payload:
    where, dim = f"node {method.node.name}: {_place(hook)}", method.node.objective.dim
    several = isinstance(value, tuple | list)
    try:
        parts = [np.array(part, dtype=np.float64) for part in (value if several else [value])]
    except (TypeError, ValueError):
        raise UserCodeError(f"{where} returned something other than numbers") from None
    if not several and parts[0].shape != (dim,):
        found = "None" if value is None else f"shape {parts[0].shape}"
        raise UserCodeError(f"{where} returned {found}; expected shape ({dim},), or a tuple")
    most = method.longest() or dim
    if (
        not 0 < len(parts) <= MAX_PARTS
        or sum(p.size for p in parts) > most
        or any(p.ndim > 2 or not p.size for p in parts)
    ):
        raise UserCodeError(
            f"{where} may return 1 to {MAX_PARTS} arrays of {most} numbers in all; see longest()"
        )
    return tuple(part if part.ndim else float(part) for part in parts) if several else parts[0]


def from_class(given: type[Method], label: str) -> type[Method]:
    if given.schedule not in _NEEDED:
        raise UserCodeError(f"{label}: schedule must be one of {', '.join(map(repr, _NEEDED))}")
    own = {
        name
        for name in dir(Method)
        if getattr(given, name, None) is not getattr(Method, name, None)
    }
    if missing := [
        n
        for n in _NEEDED[given.schedule]
        if n not in own and not (n == "exchange" and "apply" in own)
    ]:
        raise UserCodeError(
            f"{label}: a method on the schedule {given.schedule!r} needs {' and '.join(missing)}"
        )
    message = _guarded(given.message, False)

    class Checked(given, StartsLate):  # type: ignore[valid-type, misc]
        name = label
        takes_floats = False
        mixes = "advance" in own
        first_message: Payload = None
        _was_tuned = False

        def __init__(self, node: Any) -> None:
            call(f"node {node.name}: the method", super().__init__, node)

        @property
        def origin(self) -> Any:
            return super().origin.copy()

        def tune(self, constants: Mapping[str, float]) -> None:
            first, self._was_tuned = not self._was_tuned, True
            call(f"node {self.node.name}: the method's tune", super().tune, constants)
            if first:  # again, since `tune` or a first look at `message` may have changed the state
                self.cost.passes, self.gradients = 0.0, 0
                self.start()

        def longest(self) -> int:
            most = call(f"node {self.node.name}: the method's longest", super().longest)
            return int(most or MAX_PARTS * self.node.objective.dim)

        def message(self) -> Payload:
            payload = _checked_message(self, message(self), given.message)
            if self.first_message is None:
                self.first_message = payload
            elif not alike(payload, self.first_message):
                raise UserCodeError(
                    f"node {self.node.name}: {_place(given.message)} changed the shape of its message"
                )
            return payload

    for name in own & {*_CHANGE_X, *_OTHERS}:
        setattr(Checked, name, _guarded(getattr(given, name), name in _CHANGE_X))
    for name in own - {*vars(Checked), "grad", "mix"}:
        hook = inspect.getattr_static(given, name)
        if name.startswith("_") or hook is inspect.getattr_static(Method, name):
            continue
        if isinstance(hook, classmethod):
            setattr(Checked, name, classmethod(_named(hook.__func__, label)))
        elif inspect.isfunction(hook):
            setattr(Checked, name, _named(hook, label))
    if "look" not in own:
        Checked.look = _look
    if "point" not in own:
        Checked.point = lambda self: self.x.copy()
    return Checked
