"""A store's root file, which holds its header and status, and the files that never change."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxdg._src.base import files
from jaxdg._src.store.chunks import LEDGER, LEVEL, checksum
from jaxdg._src.store.layout import (
    CELL,
    FORMAT_VERSION,
    OPTIONAL,
    RUN,
    VARIABLES,
    Coordinates,
    Header,
    Mark,
)

ROOT, SPARE = "zarr.json", "done/spare-root"
BOOKKEEPING = ("checksum", "file_checksums", "coordinates")  # Attributes that users need not see.
_UNCHECKED = "release 0.2 made these runs of your code, and did not check what leap assumed of it"
_OWN_SUM = re.compile(rb'"checksum": "([0-9a-f]{8})"')


def _is_whole(text: bytes) -> bool:
    found = _OWN_SUM.search(text)
    return bool(found and int(found[1], 16) == checksum(_OWN_SUM.sub(b'"checksum": ""', text, 1)))


def _bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""


def read_root(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Returns the root file's contents, or else its spare's, and what is wrong with the two."""
    text, spare = _bytes(path / ROOT), _bytes(path / SPARE)
    if not (path / ROOT).exists() and _is_whole(spare):
        return json.loads(spare), [f"{ROOT} is missing"]
    try:
        root = json.loads(text)
        version, _ = int(root["attributes"]["format_version"]), root["attributes"]["experiment"]
    except (ValueError, KeyError, TypeError):
        root, version = {}, 0
    is_whole = _is_whole(text) or (
        version == 1 and not spare and "checksum" not in root["attributes"]
    )
    if is_whole and version <= FORMAT_VERSION:
        return root, [f"{SPARE} is missing or altered"] * (version > 1 and not _is_whole(spare))
    newer = f"has format version {version}: upgrade jaxdg to open it"
    if is_whole:
        raise ValueError(f"{path} {newer}")
    way_out = "Use another folder"
    if _is_whole(spare):
        way_out = "Delete that one file and run the sweep again, to restore it from its spare copy"
    raise ValueError(
        f"{path} {f'{newer}. Or else it ' * (version > FORMAT_VERSION)}is damaged, or is not a "
        f"jaxdg result: its runs cannot be recovered with its {ROOT} as it is. {way_out}."
    )


def read_header(path: Path, root: dict[str, Any]) -> tuple[Header, list[str]]:
    """Returns the header without any coordinate that is damaged, and what is wrong."""
    import zarr  # It is slow to import.

    attributes, arrays = root["attributes"], root["consolidated_metadata"]["metadata"]
    record, faults = json.loads(attributes["experiment"]), []
    for name, expected in attributes.get("file_checksums", {}).items():
        if not (path / name).is_file():
            faults.append(f"{name} is missing")
        elif checksum((path / name).read_bytes()) != expected:
            faults.append(f"{name} is cut short or altered")
    if attributes["format_version"] == 1:
        record |= {"seeds": [0, arrays["seed"]["shape"][0]], "paired": False, "keep": [*OPTIONAL]}
        for entry in (*record["instance"].values(), *record["policy"].values()):
            entry["format"] = 1
    broken = {fault.split("/")[0] for fault in faults if "/c/" in fault}
    coordinates: Coordinates = {}
    for name, metadata in arrays.items():
        if name not in (*VARIABLES, *broken):
            try:
                array = zarr.Array.from_dict(
                    zarr.storage.StorePath(zarr.storage.LocalStore(path), name), metadata
                )
                values = np.asarray(array[...])
            except (ValueError, RuntimeError):
                faults.append(f"{name}/c is cut short or altered")
                continue
            values = values.astype(object) if values.dtype.kind in "TUO" else values
            coordinates[name] = (tuple(metadata["dimension_names"]), values)
    made_by = {key: attributes[key] for key in ("devices", "versions")}
    own = {name: x for k, x in coordinates.items() if (name := _own_name(k, x[0]))}
    header = Header(record | {"marks": record.get("marks", [])}, own, made_by)
    if "marks" not in record:
        header = header.with_marks(_unchecked_cells(header))
    if attributes["format_version"] == 1:  # It has no checksums, but a lost file reads as blanks.
        for name, (_, values) in coordinates.items():
            is_written = np.any(values != ("" if values.dtype == object else 0))
            may_be_blank = name in ("c", "optimum", "sigma") or (
                name in ("seed", "item") and values.size == 1
            )
            if not is_written and not may_be_blank:
                faults.append(f"{name}/c is missing")
                own.pop(name, None)
    return header, faults


def _own_name(name: str, dims: Any) -> str | None:
    """Returns a stored coordinate's name in the header, or None if the record gives it."""
    if name in (*VARIABLES, *RUN, "item") or (name == "approximate" and tuple(dims) == CELL):
        return None
    return f"{dims[0]}_{name}" if name == "approximate" else name  # A parameter, before marks.


def _unchecked_cells(header: Header) -> set[Mark]:
    """Marks the runs of users' rules and noises that `leap` made before it checked them."""
    record, marks = header.record, set()
    _, engines = header.coordinates.get("engine", (CELL, np.full((0, 0, 0), "")))
    axes = list(header.axes.values())
    for index in np.argwhere(engines == "leap"):
        instance, policy, horizon = (names[k] for names, k in zip(axes, index, strict=True))
        if "code" in record["policy"][policy] or "noise_code" in record["instance"][instance]:
            marks.add(Mark(instance, policy, horizon, _UNCHECKED))
    return marks


def coordinate_names(root: dict[str, Any]) -> dict[str, list[str]]:
    """Returns the dimensions of each coordinate that the header should have."""
    arrays = root["consolidated_metadata"]["metadata"]
    dims = {name: array["dimension_names"] for name, array in arrays.items()}
    return {name: own for k, own in dims.items() if (name := _own_name(k, own))}


def create(path: Path, header: Header) -> dict[str, Any]:
    """Writes a store with no runs, and returns its root."""
    import zarr.codecs

    sizes, (instances, seeds) = header.sizes, header.chunk
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        group = zarr.create_group(path)
        for name, (dims, values) in header.all_coordinates().items():
            group.create_array(
                name,
                shape=values.shape,
                chunks=(min(len(values), 1 << 20),) if name == "seed" else values.shape,
                dtype=str if values.dtype == object else values.dtype,
                dimension_names=dims,
                config={"write_empty_chunks": True},
            )[...] = values
        for name, variable in header.variables.items():
            shape = [sizes[dim] for dim in variable.dims]
            group.create_array(
                name,
                shape=tuple(shape),
                chunks=(instances, 1, 1, seeds, *shape[4:]),
                dtype=variable.dtype,
                fill_value=variable.missing,
                dimension_names=variable.dims,
                compressors=[zarr.codecs.ZstdCodec(level=LEVEL), zarr.codecs.Crc32cCodec()],
            )
        zarr.consolidate_metadata(path)
    root, everything = json.loads((path / ROOT).read_bytes()), sorted(path.rglob("*"))
    fixed = {
        x.relative_to(path).as_posix(): x for x in everything if x.is_file() and x != path / ROOT
    }
    root["attributes"] = {
        "checksum": "",
        "file_checksums": {name: checksum(file.read_bytes()) for name, file in fixed.items()},
        "coordinates": " ".join([*header.coordinates, "approximate"]),
    }
    for each in everything:
        files.sync(each)
    files.write_whole(path / LEDGER)
    return root


def publish(path: Path, root: dict[str, Any], header: Header, status: str) -> None:
    """Writes the root file and its spare. A finished store's ledger is fixed too."""
    attributes = root["attributes"] | header.attributes(status) | {"checksum": ""}
    sums = attributes["file_checksums"]
    sums.pop(LEDGER, None)
    if status == "finished":
        sums[LEDGER] = checksum((path / LEDGER).read_bytes())
    root["attributes"] = attributes
    text = json.dumps(root, indent=1).encode()
    text = text.replace(b'"checksum": ""', b'"checksum": "%08x"' % checksum(text), 1)
    for name in (SPARE, ROOT):
        files.write_whole(path / name, text)
