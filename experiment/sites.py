"""Which site's data goes to which node."""

from pathlib import Path

from ..inputs.errors import InputError, listing
from ..inputs.graphs.cells import counts_up, is_id, node_name
from ..inputs.tables.parts import are_parts, data_files, in_order
from .options import Options


def placed(sites: list[str], names: list[str], where: str, notes: list[str]) -> list[str] | None:
    """The site of each node: the one of its name, or on a graph that only counts its nodes, in order."""
    by_name = {site if site in names else node_name(site): site for site in sites}
    if len(sites) != len(names):
        return None
    if set(by_name) == set(names):
        return [by_name[name] for name in names]
    # Beside sites that are named after nodes, another name is more likely a mistake.
    if not counts_up(names) or (set(by_name) & set(names) and not all(map(is_id, sites))):
        return None
    pairs = (f"{site} on node {name}" for site, name in zip(sites, names, strict=True))
    notes.append(f"{where}: the sites are placed in order: {listing(pairs)}")
    return sites


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz") else path.stem


def _in_folder(folder: Path, names: list[str], split: str, notes: list[str]) -> list[Path] | None:
    found: dict[str, list[Path]] = {}
    for path in folder.iterdir():
        if path.is_file() and not path.name.startswith("."):
            found.setdefault(_stem(path), []).append(path)
    if not (wrong := [name for name in names if len(found.get(name, ())) != 1]):
        return [found[name][0] for name in names]
    files = data_files(folder)
    parts, flat = are_parts(folder, files), all(file.parent == folder for file in files)
    stems = sorted({_stem(file) for file in files}, key=in_order)
    one_each = flat and len(stems) == len(files) and all(file.stat().st_size for file in files)
    if one_each and (split == "even" or not parts) and placed(stems, names, folder.name, notes):
        return [found[stem][0] for stem in stems]
    if parts:
        return None
    raise InputError(
        f"{folder} has {len(files)} files for {len(names)} nodes, and needs exactly one named after each "
        f"node, such as {names[0]}.csv, but not so for {listing(wrong)}; for other names give a path "
        f"like {folder / 'site-{node}.csv'}, or a generated graph with a node for each file"
    )


def node_files(options: Options, names: list[str], notes: list[str]) -> list[str] | None:
    """Each node's own file, if that is how the data comes."""
    data = options.data
    if not isinstance(data, str):
        return None
    if "{node}" in data:
        files = [data.replace("{node}", name) for name in names]
    elif Path(data).is_dir() and (paths := _in_folder(Path(data), names, options.split, notes)):
        files = list(map(str, paths))
    else:
        return None
    if options.split != "even":
        raise InputError("--split does not apply to one file per node")
    return files
