"""The parameters that a user's method declares, matched with the values that were given."""

from dataclasses import replace

from ..inputs.errors import InputError, suggest
from ..methods.profile import AnyProfile
from ..node.user_code import load_method
from ..optim.custom import UserCodeError
from .options import PARAMETERS, ROLES, Options
from .user_code import describe_code
from .values import assignments, of_parameter


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def not_declared(name: str, known: list[str]) -> InputError:
    return InputError(
        f"unknown option {name!r}, which the method does not declare as a lossnet.Parameter "
        f"either; {suggest(name, [*known, *ROLES])}"
    )


def declared_by(options: Options) -> list[str]:
    """Nothing for a built-in method, or for one that does not load. Its plan will say why."""
    try:
        code = describe_code(options, "method", 0)
        return list(load_method("", code, "").own) if code else []
    except (InputError, UserCodeError):
        return []


def settled(options: Options, method: AnyProfile, notes: list[str]) -> Options:
    """With a checked value for each of the method's own parameters, so that a run records them all."""
    values = options.own_values()
    for name in values.keys() - method.parameters.keys():
        if options.was_given(name) and not options.methods:  # a comparison checks for all at once
            raise not_declared(name, list(method.own))
        notes.append(f"{method.name} takes no {flag_of(name)}, and runs without it")
    for name, parameter in method.own.items() if method.is_users else ():
        if (name in ROLES and name not in PARAMETERS) or name in ("engine", "help", "file"):
            raise InputError(f"{method.name}: its parameter {name} has the name of an option")
        if name != name.lower():
            raise InputError(f"{method.name}: its parameter {name} needs a name in lower case")
        given = getattr(options, name) if name in ROLES and options.was_given(name) else None
        value = values.get(name, parameter.default if given is None else given)
        try:
            values |= {} if value is None else {name: of_parameter(parameter)(value)}
        except ValueError as error:
            raise InputError(f"{method.name}: {flag_of(name)} {value!r} {error}") from None
    return replace(options, parameter=assignments(values))
