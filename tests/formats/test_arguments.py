import contextlib
import random

import pytest

from drkrnet_tf.cli.common import parse_layers, parse_size, parse_values
from drkrnet_tf.errors import InputError


def test_notations():
    assert parse_values("0=0, 255 = -3.5") == {0: 0, 255: -3.5}
    assert parse_layers("35 - 37,80,36") == [35, 36, 37, 80]
    assert parse_size("64") == (64, 64)
    assert parse_size("100x60") == parse_size("100 X 60") == (60, 100)


@pytest.mark.parametrize(
    ("parse", "text"),
    [(parse_values, text) for text in ("", "0", "0=a", "0=1,5", "0=1,0=2", "0=nan")]
    + [(parse_layers, text) for text in ("", "-1", "5-3", "1.5", "0-99999999999")]
    + [(parse_size, text) for text in ("", "0", "4x0", "1x2x3", "6.4")],
)
def test_bad_notation_is_refused(parse, text):
    with pytest.raises(InputError):
        parse(text)


def test_what_is_written_is_parsed_back():
    rng = random.Random(0)
    for _ in range(200):
        values = {rng.randrange(-9, 256): rng.gauss(0, 1) * 10 ** rng.randint(-9, 2) for _ in range(4)}
        assert parse_values(rng.choice([",", "; ", " "]).join(f"{a}={b}" for a, b in values.items())) == values
        first, count = rng.randrange(100), rng.randrange(1, 50)
        assert parse_layers(f"{first}-{first + count - 1}") == list(range(first, first + count))


@pytest.mark.parametrize("parse", [parse_values, parse_layers, parse_size])
def test_any_typing_is_parsed_or_refused_with_a_message(parse):
    rng = random.Random(0)
    for _ in range(2000):
        with contextlib.suppress(InputError):
            assert parse("".join(rng.choices("0129-=,;.x e²", k=rng.randrange(7))))
