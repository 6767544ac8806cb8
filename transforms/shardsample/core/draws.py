"""All randomness comes from here. A merge draws integers only, so it is exact at any count."""

import hashlib
import os
import random
from collections.abc import Sequence
from typing import TypeVar

from shardsample.core.checks import MAX_DRAWS, TOO_MANY_DRAWS

T = TypeVar("T")


class Generator(random.Random):
    """A generator makes the draws that sampling needs, all of them built on `below`."""

    def below(self, n: int) -> int:
        """Draw one of 0..n-1, each with chance exactly 1/n."""
        bits = (n - 1).bit_length()
        value = self.getrandbits(bits)
        while value >= n:
            value = self.getrandbits(bits)
        return value

    def hypergeometric(self, marked: int, others: int, taken: int) -> int:
        """Count the marked records among `taken` that are drawn without replacement from all."""
        total = marked + others
        # The law is symmetric in `marked` and `taken`, so walk the shorter.
        steps, targets = sorted((marked, taken))
        left = targets
        below = self.below
        for remaining in range(total, total - steps, -1):
            if below(remaining) < left:
                left -= 1
        return targets - left

    def positions(self, n: int, count: int) -> Sequence[int]:
        """Draw `count` distinct positions of 0..n-1, every subset equally likely (Floyd)."""
        if count == n:
            return range(n)
        chosen: dict[int, None] = {}
        for top in range(n - count, n):
            position = self.below(top + 1)
            chosen[top if position in chosen else position] = None
        return list(chosen)

    def shuffled(self, items: Sequence[T]) -> list[T]:
        """Make a new list in random order. `random.shuffle` may change between Python versions."""
        result = list(items)
        for last in range(len(result) - 1, 0, -1):
            other = self.below(last + 1)
            result[last], result[other] = result[other], result[last]
        return result

    def with_replacement(self, held: Sequence[T], seen: int, k: int) -> list[T]:
        """Make k independent draws from `seen` records, of which `held` is a uniform min(k, seen).

        After d distinct records, a draw repeats one of them with chance d/seen. Otherwise it is a
        record not yet drawn, and any unused held record is as good as any other.
        """
        if not held:
            return []
        if k > MAX_DRAWS:
            raise ValueError(TOO_MANY_DRAWS)
        order = self.shuffled(held)
        result, distinct = [], 0
        for _ in range(k):
            position = self.below(seen)
            if position >= distinct:
                position = distinct
                distinct += 1
            result.append(order[position])
        return result


def derive(*parts: int | str | bytes | None) -> int:
    """Derive 128 bits from all the parts. Related parts, such as 0 and 1, give unrelated bits."""
    return int.from_bytes(hashlib.blake2b(ascii(parts).encode(), digest_size=16).digest())


def derive_below(n: int, state: int) -> int:
    """Derive one of 0..n-1, exactly uniform, at a tenth of the cost of seeding a `Generator`."""
    attempt = 0
    while (bits := derive("below", state, n, attempt)) >= 2**128 // n * n:
        attempt += 1
    return bits % n


def derive_seed(*parts: int | str | bytes | None) -> int:
    """Derive a valid seed from all the parts."""
    return derive(*parts) >> 65


def new_seed() -> int:
    """Pick a seed for a run that has none. JSON readers that use floats keep all of its bits."""
    return UNSEEDED.getrandbits(53)


# One private generator serves all unseeded reservoirs in a process. So they carry no state, their
# copies draw independently, and `random.seed` in a user's code cannot reach them.
UNSEEDED = Generator()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=UNSEEDED.seed)
