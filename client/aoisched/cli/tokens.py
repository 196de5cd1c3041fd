"""Reads the server's file of bearer tokens. No error shows a secret."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from aoisched.service.settings import Token
from aoisched.sim.files import InputError, Section, read_toml, validated
from aoisched.sim.schema import Id

_SHORTEST_SECRET = 16
_PUBLISHED = "make-one-with-openssl-rand-hex-32", "and-another-for-each-access-point"


def _usable(secret: str) -> str:
    visible = secret.isascii() and secret.isprintable() and " " not in secret
    if not visible or not _SHORTEST_SECRET <= len(secret) <= 1_024:
        raise ValueError(f"should be {_SHORTEST_SECRET} to 1,024 ASCII characters, without spaces")
    if secret in _PUBLISHED:
        raise ValueError("is an example that anyone can read; make one with `openssl rand -hex 32`")
    return secret


class _Entry(Section):
    name: Id
    secret: Annotated[str, AfterValidator(_usable)]
    access_points: list[Id] = Field(default_factory=list)
    admin: bool = False

    @model_validator(mode="after")
    def _has_one_role(self) -> Self:
        if self.admin == bool(self.access_points):
            raise ValueError("needs either access_points or admin = true")
        return self


class _File(Section):
    tokens: list[_Entry] = Field(min_length=1)


def read_tokens(path: Path) -> list[Token]:
    entries = validated(_File, read_toml(path), str(path), secret=True).tokens
    for key in ("name", "secret"):
        seen: dict[str, int] = {}
        for number, entry in enumerate(entries, start=1):
            if (first := seen.setdefault(getattr(entry, key), number)) != number:
                raise InputError(f"{path}: tokens, entries {first} and {number} have one {key}")
    return [
        Token(entry.name, entry.secret, None if entry.admin else frozenset(entry.access_points))
        for entry in entries
    ]
