"""SunSpec as drivers and simulators share it: value encoding, model layouts and discovery."""

from gridfence_shared.sunspec.codec import MAX_EXPONENT, decode, decode_text, encode, encode_text, size_of
from gridfence_shared.sunspec.discovery import BASE_ADDRESSES, END_OF_MODELS, MARKER, Model, discover
from gridfence_shared.sunspec.layout import Layout, Point, layout

__all__ = [
    "BASE_ADDRESSES",
    "END_OF_MODELS",
    "MARKER",
    "MAX_EXPONENT",
    "Layout",
    "Model",
    "Point",
    "decode",
    "decode_text",
    "discover",
    "encode",
    "encode_text",
    "layout",
    "size_of",
]
