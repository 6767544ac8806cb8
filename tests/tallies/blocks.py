"""Records cut into blocks and shards at random, and the parts that a plain sort gives them."""

import pickle
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from shardsample.design.keys import group_name
from shardsample.tallies.counts import Offer


class Records(NamedTuple):
    groups: np.ndarray
    draws: np.ndarray
    files: np.ndarray  # Ascending. A record's position is its index.


def draws_of(random, count):
    return random.integers(-(2**63), 2**63, count)


def records_of(random, groups, draws):
    return Records(np.asarray(groups), draws, np.sort(random.integers(0, 3, len(draws))))


def key_of(group):
    return (f"g{group}",)


def blocks(random, records, count=12):
    """The indexes of runs of records that lie in one file, in any order."""
    size = len(records.draws)
    edges = [*random.integers(0, size + 1, count), *np.searchsorted(records.files, [1, 2])]
    found = [index for index in np.split(np.arange(size), sorted(edges)) if len(index)]
    return [found[n] for n in random.permutation(len(found))]


def offer_of(records, index, number):
    present, codes = np.unique(records.groups[index], return_inverse=True)
    groups = np.asarray(number([key_of(group) for group in present]))[codes]
    file = int(records.files[index[0]])
    return Offer(groups, records.draws[index], None, file, index.__getitem__, None)


def tallied(random, records, empty):
    """By a few workers, whose tallies travel pickled and merge as a random tree."""
    tallies = [empty() for _ in range(random.integers(1, 6))]
    for index in blocks(random, records):
        tally = tallies[random.integers(len(tallies))]
        tally.add(offer_of(records, index, tally.number))
    while len(tallies) > 1:
        other = tallies.pop(random.integers(len(tallies)))
        other = pickle.loads(pickle.dumps(other)) if random.random() < 0.5 else other
        tallies[random.integers(len(tallies))].merge(other)
    return tallies[0]


def parts_by(cuts, random, records):
    numbers, parts = {key: n for n, key in enumerate(cuts.keys)}, np.full(len(records.draws), -1)
    for index in blocks(random, records):
        offer = offer_of(records, index, lambda keys: [numbers[key] for key in keys])
        parts[index] = cuts.parts(offer.groups, offer)
    return parts.tolist()


def parts_by_sorting(options, groups, draws):
    """Equal draws stay in their order. What a sample leaves is its second part."""
    ranked = defaultdict(list)
    for index in np.argsort(draws, kind="stable").tolist():
        ranked[group_name(key_of(groups[index]))].append(index)
    census = [(int(draws[some[0]]), name, len(some)) for name, some in ranked.items()]
    parts = np.ones(len(draws), int)
    for name, sizes in options.counted(len(draws)).allocation(census).sizes().items():
        parts[ranked[name][: sum(sizes)]] = np.repeat(range(len(sizes)), sizes)
    return parts.tolist()
