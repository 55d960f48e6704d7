"""Keep the repeats of a heavy sample in different batches."""

from __future__ import annotations

import numpy as np

from ..support.arrays import Ints, members, place_within

_FIRST_TRY = 64  # partners; only if none of them will do is the whole class searched


def kept_apart(order: Ints, sizes: Ints, classes: Ints, rng: np.random.Generator) -> Ints:
    """`order`, in which no batch holds more than its share of a sample's visits, rounded up.

    Samples trade places only within their class. Where no such trade helps, a repeat stays.
    """
    visits, n_batches = np.bincount(order), np.count_nonzero(sizes)
    most, batch = -(-visits // n_batches), np.repeat(np.arange(len(sizes)), sizes)
    repeated = np.flatnonzero(visits[order] > 1)
    keys = np.sort(order[repeated] * len(order) + repeated)
    samples, places = np.divmod(keys, len(order))
    crowded = places[place_within(samples * len(sizes) + batch[places])[0] >= most[samples]]
    if not len(crowded):
        return order
    order, edges = order.copy(), np.append(0, np.cumsum(sizes))
    of_class = members(classes[order], classes.max() + 1)
    for place in crowded.tolist():
        sample, home = order[place], order[edges[batch[place]] : edges[batch[place] + 1]]
        if np.count_nonzero(home == sample) <= most[sample]:
            continue
        own = places[slice(*np.searchsorted(samples, [sample, sample + 1]))]
        has_room = np.bincount(batch[own], minlength=len(sizes)) < most[sample]
        peers, home = of_class[classes[sample]], np.sort(home)
        for partners in (peers[rng.integers(len(peers), size=_FIRST_TRY)], peers):
            partners = partners[has_room[batch[partners]]]
            others = order[partners]
            there = np.searchsorted(home, others, "right") - np.searchsorted(home, others)
            if len(partners := partners[there < most[others]]):
                partner = rng.choice(partners)
                theirs = places[slice(*np.searchsorted(samples, order[partner] + np.arange(2)))]
                own[own == place], theirs[theirs == partner] = partner, place
                order[place], order[partner] = order[partner], sample
                break
    return order
