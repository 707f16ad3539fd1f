"""Seeded damage to a file's bytes. SDRO_MUTATIONS multiplies the number of mutants."""

import os
import random
import re

WORDS = [
    b"nan",
    b"inf",
    b"-inf",
    b"1e999",
    b"1e19",
    b"-1",
    b"0",
    b"",
    b"99999999999999999999",
    b"null",
    b"true",
    b"[]",
    b"{}",
    b'"x"',
]
WORDS += [b"RHS", b"ENDATA", b"SC", b"BL", b"UP", b"'ROOT'", b"\xff\xfe", b"\0", b"__import__('os')._exit(7)", b"0.5"]


def mutations(data, count):
    rng, tokens = random.Random(len(data)), [match.span() for match in re.finditer(rb'"[^"]*"|[^\s,:\[\]{}]+', data)]
    for _ in range(count * int(os.environ.get("SDRO_MUTATIONS", 1))):
        (start, end), other, lines = rng.choice(tokens), slice(*rng.choice(tokens)), data.split(b"\n")
        line, kind = rng.randrange(len(lines)), rng.randrange(8)
        if kind < 3:
            yield data[:start] + rng.choice(WORDS) + data[end:]
        elif kind < 5:
            yield data[:start] + data[other] + data[end:]
        elif kind == 5:
            yield data[:start] + bytes([rng.randrange(256)]) + data[start + 1 :]
        elif kind == 6:
            yield b"\n".join(
                lines[:line] + rng.choice([[], [lines[line]] * 2, [rng.choice(lines)]]) + lines[line + 1 :]
            )
        else:
            yield data[:start]
