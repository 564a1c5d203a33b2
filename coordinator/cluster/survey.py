"""Under `--local-data`: send each node to a host that has its file, and merge the summaries."""

import asyncio

from msgspec.structs import replace

from ...experiment.data.scaling import merge
from ...experiment.outline import Outline
from ...experiment.problem import bare_recipes, brief, kind_of, node_files, reading_of
from ...protocol import orders, reports
from ...protocol.specs import Recipe
from ...protocol.tables import LocalFile, Scaling
from ..journal import Journal
from .placement import place_by_files
from .slot import Slot, ask_all


async def survey(
    outline: Outline, slots: list[Slot], journal: Journal
) -> tuple[Scaling, list[Recipe]]:
    options, names = outline.options, outline.network.names
    files, reading, kind = node_files(options, names) or [], reading_of(options), kind_of(options)
    found = [reply.files for reply in await ask_all(slots, orders.Find(files), reports.Found)]
    if not all(found[slot.number][k] for slot in slots for k in slot.nodes):
        shares = place_by_files(found, files, [str(slot.link) for slot in slots])
        for slot, nodes in zip(slots, shares, strict=True):
            slot.nodes = nodes
    replies = await asyncio.gather(
        *(
            slot.link.ask(
                orders.Summarise([files[k] for k in slot.nodes], kind, reading), reports.Summaries
            )
            for slot in slots
        )
    )
    for note in brief([note for reply in replies for note in reply.notes]):
        journal.warn(note)
    by_node = {
        k: summary
        for slot, reply in zip(slots, replies, strict=True)
        for k, summary in zip(slot.nodes.tolist(), reply.summaries, strict=True)
    }
    summaries = [by_node[k] for k in range(len(names))]
    scaling = merge(summaries, kind, options.standardize, options.intercept)
    pairs = zip(bare_recipes(options, names, scaling), files, strict=True)
    return scaling, [replace(r, file=LocalFile(file, reading, scaling)) for r, file in pairs]
