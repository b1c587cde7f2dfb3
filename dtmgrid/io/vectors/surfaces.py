"""TINs and polyhedral surfaces, as in 3D buildings, which GEOS can't parse."""

import struct

_POLYGON, _COLLECTION = 3, 7
_AS = {15: _COLLECTION, 16: _COLLECTION, 17: _POLYGON}  # A polyhedral surface, a TIN and a triangle.
_HAS_Z, _HAS_M = 0x80000000, 0x40000000


def as_polygons(encoded: bytes) -> bytes:
    """The same well-known binary, with the codes of polygons and of collections of them."""
    buffer = bytearray(encoded)
    _recode(buffer, 0)
    return bytes(buffer)


def _recode(buffer: bytearray, at: int) -> int:
    """Returns where the geometry that begins `at` ends."""
    whole = "<I" if buffer[at] else ">I"
    (code,) = struct.unpack_from(whole, buffer, at + 1)
    extra, kind = divmod(code & 0xFFFF, 1000)
    vertex = 8 * (2 + (extra + 1) // 2 + bool(code & _HAS_Z) + bool(code & _HAS_M))
    struct.pack_into(whole, buffer, at + 1, code - kind + (kind := _AS.get(kind, kind)))
    if kind == 1:
        return at + 5 + vertex
    (count,), at = struct.unpack_from(whole, buffer, at + 5), at + 9
    if kind == 2:
        return at + count * vertex
    for _ in range(count):
        at = at + 4 + struct.unpack_from(whole, buffer, at)[0] * vertex if kind == _POLYGON else _recode(buffer, at)
    return at
