"""Changing TOML text, against tomllib."""

import random
import re
import tomllib

import pytest

from torchtrack.config.rewriting import comment_out, put

TEXT = '''\
# note 1
title = "not # a comment = [x]"   # note 2
'quoted=key'.inner = \'\'\'
[[lines]]
# no comment \'\'\'\'\'
when = 00:01:30
long = """a \\""" \\
  [b] """"
zones = [  # note 3
  { name = "a", points = [[1, 2]] },  # note 4
  # note 5
  { name = 'b\\', points = [] },
]

# note 6
[[lines]]  # note 7
name = "door"
points = [
  [1, 2],  # note 8
  [3, 4],
]

  [[ cameras ]]
  source = "a.mp4"
  calibration.image = [[1, 2]]  # note 9
  [[cameras.lines]]
  name = "inner"

# note 10
[[lines]]
name = "back"

[[cameras]]
lines = []

[mcmc]
memory = 1e3

[cameras."calibration"]
image = []
# note 11
'''
VALUES = [1, -2.5, True, "", 'q"\\\n\x7f\x01 # é 😀', [[1, 2.5]], [], {"name": "n", "odd key": [1]}]


def keys(value, key=()):
    """Every key that there is, and a new one in each table and array of tables."""
    if isinstance(value, dict):
        items = [*value.items(), ("new", None)]
    else:
        tables = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        items = list(enumerate([*value, None])) if tables else []
    for step, item in items:
        yield (*key, step)
        yield from keys(item, (*key, step))


def pruned(value):
    """A table or an array that has no header of its own goes with its last entry."""
    if isinstance(value, dict):
        return {key: own for key, item in value.items() if (own := pruned(item)) not in ([], {})}
    return [*map(pruned, value)] if isinstance(value, list) else value


@pytest.mark.parametrize("seed", range(60))
def test_any_change_gives_that_value_and_keeps_every_comment(seed):
    dice, text = random.Random(seed), TEXT
    for _ in range(8):
        table = expected = tomllib.loads(text)
        *path, step = key = dice.choice(list(keys(expected)))
        for parent in path:
            table = table[parent]
        exists = step in table if isinstance(table, dict) else step < len(table)
        if exists and (isinstance(step, int) or dice.random() < 0.3):
            del table[step]
            text = put(text, key, None)
        elif isinstance(step, int):
            table.append(VALUES[-1])
            text = put(text, key, VALUES[-1])
        else:
            table[step] = dice.choice(VALUES)
            text = put(text, key, table[step])
        assert pruned(tomllib.loads(text)) == pruned(expected), key
        assert re.findall(r"# note (\d+)", text) == [str(n) for n in range(1, 12)]


def test_only_the_lines_concerned_change():
    assert put(TEXT, ("title",), "x") == TEXT.replace('"not # a comment = [x]"', '"x"')
    added = TEXT.replace('name = "back"\n', 'name = "back"\n\n[[lines]]\nname = "new"\n')
    assert put(TEXT, ("lines", 2), {"name": "new"}) == added
    assert put(added, ("lines", 2), None) == TEXT
    assert comment_out(TEXT, ("cameras", 0, "source")) == TEXT.replace('  source = "a', '# source = "a')
