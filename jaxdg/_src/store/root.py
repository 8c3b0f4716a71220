"""A store's root file, which holds its header and status, and the files that never change."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxdg._src.base import files, interrupts
from jaxdg._src.compat import format_1, release_0_2, release_0_3
from jaxdg._src.store.array_names import folder_names
from jaxdg._src.store.chunks import LEVEL, checksum, with_unix_line_ends
from jaxdg._src.store.layout import (
    DERIVED,
    FORMAT_VERSION,
    RUN,
    VARIABLES,
    Coordinates,
    Header,
)
from jaxdg._src.store.location import LEDGER, ROOT, SPARE

_SUMS = "checksums_of_files"  # They are JSON text, as netCDF has no dict.
BOOKKEEPING = ("checksum", _SUMS, release_0_2.FILE_SUMS, "coordinates")  # Hidden from users.
_OWN_SUM = re.compile(rb'"checksum": "([0-9a-f]{8})"')
_OWN_NAME = "parameter"  # The attribute of a coordinate that is stored under another name.
_SEEDS_A_CHUNK = 1 << 20  # In a coordinate: 8 MB.


def _is_whole(text: bytes) -> bool:
    """Tells whether a root file's text matches the checksum that it holds."""
    found = _OWN_SUM.search(text)
    return bool(found and int(found[1], 16) == checksum(_OWN_SUM.sub(b'"checksum": ""', text, 1)))


def _text(path: Path) -> bytes:
    """Returns a text file's bytes with Unix line ends, or no bytes if it is missing."""
    try:
        return with_unix_line_ends(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""


def read_root(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Returns the root file's contents, or else its spare's, and what is wrong with the two."""
    text, spare = _text(path / ROOT), _text(path / SPARE)
    if not (path / ROOT).exists() and _is_whole(spare):
        return json.loads(spare), [f"{ROOT} is missing"]
    try:
        root = json.loads(text)
        version, _ = int(root["attributes"]["format_version"]), root["attributes"]["experiment"]
    except (ValueError, KeyError, TypeError):
        root, version = {}, 0
    if root and not spare and format_1.is_root(root):
        return root, []
    if (is_whole := _is_whole(text)) and version <= FORMAT_VERSION:
        return root, [f"{SPARE} is missing or altered"] if not _is_whole(spare) else []
    newer = f"has format version {version}: upgrade jaxdg to open it"
    if is_whole:
        raise ValueError(f"{path} {newer}")
    unless = f"{newer}. Or else it " if version > FORMAT_VERSION else ""
    way_out = "Use another folder"
    if _is_whole(spare):
        way_out = "Delete that one file and run the sweep again, to restore it from its spare copy"
    raise ValueError(
        f"{path} {unless}is damaged, or is not a "
        f"jaxdg result: its runs cannot be recovered with its {ROOT} as it is. {way_out}."
    )


def arrays_of(root: dict[str, Any]) -> dict[str, Any]:
    """Returns each array's metadata."""
    return root["consolidated_metadata"]["metadata"]


def is_up_to_date(root: dict[str, Any]) -> bool:
    """Tells whether a store has all that this release writes."""
    return _SUMS in root["attributes"]


def _file_sums(root: dict[str, Any]) -> dict[str, int]:
    if is_up_to_date(root):
        return json.loads(root["attributes"][_SUMS])
    return root["attributes"].get(release_0_2.FILE_SUMS, {})


def _checksum_of(path: Path, name: str) -> int:
    is_text = name.endswith((ROOT, LEDGER))
    return checksum(_text(path / name) if is_text else (path / name).read_bytes())


def bare_header(root: dict[str, Any]) -> Header:
    """Returns the header as far as the root gives it, which is without coordinates."""
    attributes = root["attributes"]
    record = json.loads(attributes["experiment"])
    if format_1.is_root(root):
        record = format_1.completed(record, arrays_of(root))
    return Header(record, {}, {key: attributes[key] for key in ("devices", "versions")})


def read_header(path: Path, root: dict[str, Any]) -> tuple[Header, list[str]]:
    """Returns the header without any coordinate that is damaged, and what is wrong."""
    header, faults = bare_header(root), []
    for name, expected in _file_sums(root).items():
        if not (path / name).is_file():
            faults.append(f"{name} is missing")
        elif _checksum_of(path, name) != expected:
            faults.append(f"{name} is cut short or altered")
    broken = {fault.split("/")[0] for fault in faults if "/c/" in fault}
    coordinates: Coordinates = {}
    for name, metadata in arrays_of(root).items():
        if name not in (*VARIABLES, *broken) and tuple(metadata["dimension_names"]) != RUN:
            try:
                coordinates[name] = tuple(metadata["dimension_names"]), _read(path, name, metadata)
            except (ValueError, RuntimeError):
                faults.append(f"{name}/c is cut short or altered")
    for name in format_1.lost_coordinates(coordinates) if format_1.is_root(root) else ():
        faults.append(f"{name}/c is missing")
        del coordinates[name]
    own = {new: coordinates[name] for name, new in _own_names(root).items() if name in coordinates}
    header.coordinates = own
    return release_0_3.completed(release_0_2.completed(header)), faults


def _read(path: Path, name: str, metadata: dict[str, Any]) -> np.ndarray:
    """Reads a coordinate's array through Zarr, with any strings as objects."""
    import zarr  # It is slow to import.

    place = zarr.storage.StorePath(zarr.storage.LocalStore(path, read_only=True), name)
    with interrupts.postponed():
        values = np.asarray(zarr.Array.from_dict(place, metadata)[...])
    return values.astype(object) if values.dtype.kind in "TUO" else values


def _own_names(root: dict[str, Any]) -> dict[str, str]:
    """Maps each stored coordinate that the record does not give to its name in the header."""
    names = {}
    for name, array in arrays_of(root).items():
        dims = tuple(array["dimension_names"])
        if name not in VARIABLES and dims not in (RUN, DERIVED.get(name)):
            names[name] = array.get("attributes", {}).get(_OWN_NAME) or release_0_2.free_name(
                name, dims
            )
    return names


def coordinate_names(root: dict[str, Any]) -> dict[str, list[str]]:
    """Returns the dimensions of each coordinate that the header should have."""
    return {new: arrays_of(root)[name]["dimension_names"] for name, new in _own_names(root).items()}


@interrupts.postponed()
def create(path: Path, header: Header) -> dict[str, Any]:
    """Writes a store with no runs, and returns its root. It leaves nothing to Zarr's settings."""
    import zarr.codecs

    sizes, (instances, seeds) = header.sizes, header.chunk
    zstd = zarr.codecs.ZstdCodec(level=LEVEL)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        group = zarr.create_group(path, zarr_format=3)
        folders = folder_names(coordinates := header.all_coordinates(), header.quantities)
        for name, value in header.origin.items():
            del coordinates[name]
            group.create_array(  # It needs no chunk, as its fill value is all that it holds.
                name,
                shape=tuple(sizes[dim] for dim in RUN),
                chunks=(instances, 1, 1, seeds),
                dtype=value.dtype,
                fill_value=value,
                dimension_names=RUN,
            )
        for name, (dims, values) in coordinates.items():
            group.create_array(
                folders[name],
                attributes=None if folders[name] == name else {_OWN_NAME: name},
                shape=values.shape,
                chunks=(min(len(values), _SEEDS_A_CHUNK),) if dims == ("seed",) else values.shape,
                dtype=str if values.dtype == object else values.dtype,
                dimension_names=dims,
                config={"write_empty_chunks": True},
            )[...] = values
        for name, variable in header.variables.items():
            of_a_run = [sizes[dim] for dim in variable.dims if dim not in RUN]
            group.create_array(
                name,
                shape=tuple(sizes[dim] for dim in variable.dims),
                chunks=(instances, 1, 1, seeds, *of_a_run),
                dtype=variable.dtype,
                fill_value=variable.missing,
                dimension_names=variable.dims,
                filters=None,
                serializer=zarr.codecs.BytesCodec(endian="little"),
                compressors=[zstd, zarr.codecs.Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "/"},
            )
        zarr.consolidate_metadata(path, zarr_format=3)
    root, everything = json.loads((path / ROOT).read_bytes()), sorted(path.rglob("*"))
    names = [x.relative_to(path).as_posix() for x in everything if x.is_file()]
    root["attributes"] = {
        "checksum": "",
        _SUMS: json.dumps({name: _checksum_of(path, name) for name in names if name != ROOT}),
        "coordinates": " ".join(folders[x] for x in header.all_coordinates() if x not in sizes),
    }
    for each in everything:
        files.sync(each)
    files.write_whole(path / LEDGER)
    return root


def publish(path: Path, root: dict[str, Any], header: Header, status: str) -> None:
    """Writes the root file and its spare. A finished store's ledger is fixed too."""
    sums = {name: own for name, own in _file_sums(root).items() if name != LEDGER}
    if status == "finished":
        sums[LEDGER] = _checksum_of(path, LEDGER)
    root["attributes"] |= header.attributes(status) | {"checksum": "", _SUMS: json.dumps(sums)}
    text = json.dumps(root, indent=1).encode()
    text = text.replace(b'"checksum": ""', b'"checksum": "%08x"' % checksum(text), 1)
    for name in (SPARE, ROOT):
        files.write_whole(path / name, text)
