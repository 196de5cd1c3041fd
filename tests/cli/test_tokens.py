import pytest

from aoisched.cli.tokens import read_tokens
from aoisched.service.settings import Token
from aoisched.sim import InputError

FILE = """\
[[tokens]]
name = "operator"
secret = "first-hush-0123456789"
admin = true

[[tokens]]
name = "hall"
secret = "second-hush-0123456789"
access_points = ["hall", 7]
"""


def test_a_token_is_for_administration_or_for_its_access_points(tmp_path):
    (path := tmp_path / "tokens.toml").write_text(FILE, encoding="utf-8-sig", newline="\r\n")
    tokens = read_tokens(path)
    assert tokens == [
        Token("operator", "first-hush-0123456789", None),
        Token("hall", "second-hush-0123456789", frozenset({"hall", "7"})),
    ]
    assert "hush" not in repr(tokens)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("first-hush-0123456789", "hush", "entry 1, secret: should be 16 to"),
        ("first-hush-0123456789", "make-one-with-openssl-rand-hex-32", "anyone can read"),
        ("second-hush", "first-hush", "entries 1 and 2 have one secret"),
        ("admin = true", "", "entry 1: needs either access_points or admin"),
        ('["hall", 7]', '["hall"]\nadmin = true', "entry 2: needs either"),
        ("admin = true", "admin = true\nmy-hush-0123456789 = 1", "entry 1: unknown key"),
        ('secret = "first', 'secrets = "first', "did you mean 'secret'"),
        ('"first-hush-0123456789"', "first-hush-0123456789", "line 3"),
        (FILE, "", "the key 'tokens' is missing"),
    ],
)
def test_a_mistake_is_named_without_showing_a_secret(tmp_path, old, new, cause):
    (path := tmp_path / "tokens.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=cause) as refused:
        read_tokens(path)
    assert "hush" not in str(refused.value)
