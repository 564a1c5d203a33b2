"""What a training peer keeps on disk."""

from pathlib import Path
from typing import NamedTuple

from ..inputs.errors import InputError
from ..inputs.images import Images, writing
from ..optim.vectors import Vector
from ..protocol import image

FILE, KIND = "state.bin", "peer state"


class State(NamedTuple):
    x: Vector
    buffers: Vector
    frozen: Vector
    velocity: Vector
    round: int = 0
    steps: int = 0  # this peer's own


def _model(what: list[str]) -> list[str]:
    return [item for item in what if item.startswith("the model's")]


def save_state(folder: Path, what: list[str], state: State) -> None:
    with writing(folder / FILE, KIND) as add:
        for part in (_model(what), *state):
            add(image.freeze(part))


def load_state(folder: Path, what: list[str]) -> State | None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / FILE).exists():
            return None
        found = Images(folder / FILE, KIND)
        model, *parts = (image.thaw(found[k]) for k in range(1 + len(State._fields)))
    except OSError as error:
        raise InputError(f"cannot keep the state in {folder}: {error.strerror}") from None
    except image.NotKept as error:
        raise InputError(f"{folder / FILE} is damaged: {error}") from None
    if model != _model(what):
        raise InputError(f"{folder} holds the state of another model; choose another folder")
    return State(*parts)
