"""The container: a zip of one JSON document, plain arrays and a checksum. Reading it runs no code."""

from __future__ import annotations

import functools
import hashlib
import io
import json
import zipfile
from typing import BinaryIO

import numpy as np

from ..arguments import Array
from .values import ARRAY_KINDS, Section, ValueEncoder, decode

FORMAT = "conformal-ellipsoids"
VERSION = 3
DOCUMENT = "state.json"
CHECKSUM = "sha256.txt"
MAX_UNPACKED_BYTES = 2**31


class Unopenable(ValueError):
    """The file is whole, but cannot be opened here."""


def write(file: BinaryIO, kind: str, content: Section) -> None:
    encoder = ValueEncoder()
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "content": encoder.encode(content)}
    size = sum(array.nbytes for array in encoder.arrays)
    if size > 0.99 * MAX_UNPACKED_BYTES:
        raise ValueError(
            f"The state takes {size / 2**30:.1f} GiB, above the limit of 2 GiB. Calibrate fewer series at a time."
        )
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        text = json.dumps(document, allow_nan=False).encode()
        digest = hashlib.sha256(text)
        archive.writestr(DOCUMENT, text)
        for number, array in enumerate(encoder.arrays):
            member = io.BytesIO()
            np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            archive.writestr(f"{number}.npy", member.getvalue())
            digest.update(member.getvalue())
        archive.writestr(CHECKSUM, digest.hexdigest())


def read(file: BinaryIO, name: str) -> tuple[int, str, Section]:
    """Return the version, the kind and the content. Sizes are checked before anything is unpacked."""
    archive = zipfile.ZipFile(file)
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise Unopenable(
            f"{name} unpacks to {size / 2**30:.1f} GiB, above the limit of 2 GiB, so save did not write it. "
            "Calibrate again."
        )
    document = json.loads(archive.read(DOCUMENT))
    version = document["version"]
    if document["format"] != FORMAT or version < 1:
        raise ValueError("it is of another format")
    if version > VERSION:
        raise Unopenable(
            f"{name} has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade conformal-ellipsoids."
        )
    _verify(archive)
    array = functools.cache(functools.partial(_array, archive))
    return version, document["kind"], decode(document["content"], array)


def _verify(archive: zipfile.ZipFile) -> None:
    """Refuse a file that was edited and zipped again, which the zip's own checks would pass."""
    digest = hashlib.sha256(archive.read(DOCUMENT))
    for number in range(sum(name.endswith(".npy") for name in archive.namelist())):
        digest.update(archive.read(f"{number}.npy"))
    if digest.hexdigest() != archive.read(CHECKSUM).decode():
        raise ValueError("its checksum does not match")


def _array(archive: zipfile.ZipFile, number: int) -> Array:
    member = io.BytesIO(archive.read(f"{number}.npy"))
    np.lib.format.read_magic(member)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in ARRAY_KINDS:
        raise ValueError(f"array {number} does not hold numbers")
    # Unlike np.load, this allocates no more than the member holds, whatever its header claims.
    flat = np.frombuffer(member.read(), dtype).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if is_fortran else "C")
