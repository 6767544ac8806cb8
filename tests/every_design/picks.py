"""The rows that each design picks by row id or unit, which no later release may change.

Routes that are only compared with each other would all pass a change that they share, such as one
to the hash. So each is compared with a digest from the design's first release, or from 1.2.0. The
digests cover the population and the designs of promises.py, so those must not change either.
"""

import hashlib
import json

from tests.command import ROOT

_STORED = [json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/fixtures/picks-*"))]
[SEED] = {stored["seed"] for stored in _STORED}
DIGESTS = {name: found for stored in _STORED for name, found in stored["digests"].items()}


def digest(ids):
    """How many ids there are, and a hash of them that does not depend on their order."""
    text = " ".join(map(str, sorted(ids)))
    return f"{len(ids)} rows, {hashlib.sha256(text.encode()).hexdigest()[:16]}"


def assert_unchanged(name, parts):
    """`parts` gives the ids in each part of the design `name`, as picked with `SEED`."""
    found = {part: digest(ids) for part, ids in parts.items()}
    assert found == DIGESTS[name], f"{name}: picked {found}, but its release picks {DIGESTS[name]}"
