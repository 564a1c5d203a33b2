"""Under `--local-data`, what a worker does with the files on its host."""

from ..inputs.tables.sources import read_table
from ..protocol.orders import Summarise
from ..protocol.reports import Summaries
from ..protocol.specs import Recipe
from .scaling import check_labels, summarise, with_rows


def summarise_files(order: Summarise) -> Summaries:
    notes: list[str] = []
    summaries = []
    for file, reading in zip(order.files, order.readings, strict=True):
        table = read_table(file, None, reading, notes)
        check_labels(table, order.problem)
        summaries.append(summarise(table, order.problem, order.moments))
    return Summaries(summaries, notes)


def fill_recipe(recipe: Recipe) -> Recipe:
    file = recipe.file
    assert file is not None
    return with_rows(recipe, read_table(file.path, None, file.reading, []), file.scaling)
