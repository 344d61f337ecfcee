"""Sparse counts: only what was seen is stored."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_MAX_KEY = 2**63 - 1
_SLOTS = 2**18
_SCRAMBLE = 0x1E3779B97F4A7C15  # odd, with well-mixed bits; the product wraps around


class Tally(NamedTuple):
    """How often each key, or pair of a key and a target, occurred. Sorted, without repeats.

    keys, counts: [K] int64.
    targets: [K] int64, where pairs are counted.
    sums: [K], the total of a value that came with each occurrence, where there is one.
    """

    keys: Tensor
    counts: Tensor
    targets: Tensor | None = None
    sums: Tensor | None = None

    @property
    def means(self) -> Tensor:
        assert self.sums is not None
        return self.sums / self.counts

    def find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """The mean value of each of `keys`, 0 if never seen, and whether it was seen."""
        if len(self.keys) == 0:
            return self.means.new_zeros(keys.shape), torch.zeros_like(keys, dtype=torch.bool)
        slots = torch.searchsorted(self.keys, keys).clamp_(max=len(self.keys) - 1)
        seen = self.keys[slots] == keys
        return self.means[slots] * seen, seen


def tally(keys: Tensor, key_range: int, values: Tensor | None = None, counts: Tensor | None = None) -> Tally:
    """Count keys below `key_range`, each standing for `counts` occurrences, and add up their `values`."""
    dense = key_range <= 2 * len(keys)  # then a slot for every key is cheaper than sorting
    if counts is None and not dense and values is None and len(keys) >= _SLOTS:
        keys, counts = _without_most_repeats(keys)
    counts = keys.new_ones(()).expand_as(keys) if counts is None else counts
    distinct, slots = (None, keys) if dense else _narrowed(keys, key_range).unique(return_inverse=True)
    size = key_range if distinct is None else len(distinct)
    totals = counts.new_zeros(size).index_add_(0, slots, counts)
    sums = None if values is None else values.new_zeros(size).index_add_(0, slots, values)
    if distinct is None:
        distinct = totals.nonzero().view(-1)
        totals, sums = totals[distinct], None if sums is None else sums[distinct]
    return Tally(distinct.long(), totals, None, sums)


def tally_pairs(
    keys: Tensor, key_range: int, targets: Tensor, target_range: int, counts: Tensor | None = None
) -> Tally:
    """Count (key, target) pairs. Where a pair does not fit one integer, both are first replaced by ranks."""
    if key_range * target_range > _MAX_KEY:
        (all_keys, keys), (all_targets, targets) = (x.unique(return_inverse=True) for x in (keys, targets))
        ranks = tally_pairs(keys, len(all_keys), targets, len(all_targets), counts)
        return Tally(all_keys[ranks.keys], ranks.counts, all_targets[ranks.targets])
    pairs = tally(targets.add(keys, alpha=target_range), key_range * target_range, counts=counts)
    keys = pairs.keys // target_range
    return Tally(keys, pairs.counts, pairs.keys.sub(keys, alpha=target_range))


def merged(parts: list[Tally], key_range: int, target_range: int = 1) -> Tally:
    if len(parts) == 1:
        return parts[0]
    keys, counts, targets, sums = (None if x[0] is None else torch.cat(x) for x in zip(*parts, strict=True))
    assert keys is not None
    if targets is None:
        return tally(keys, key_range, sums, counts)
    return tally_pairs(keys, key_range, targets, target_range, counts)


def _without_most_repeats(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Fewer keys to sort, with their counts: one key wins each hash slot, and absorbs its repeats."""
    slots = (keys * _SCRAMBLE).bitwise_right_shift_(40).bitwise_and_(_SLOTS - 1)
    winners = keys.new_empty(_SLOTS).scatter_(0, slots, keys)
    lost = (winners.index_select(0, slots) != keys).nonzero().view(-1)
    counts = slots.index_fill_(0, lost, _SLOTS).bincount(minlength=_SLOTS)[:_SLOTS]
    used = counts.nonzero().view(-1)
    return torch.cat([winners[used], keys[lost]]), torch.cat([counts[used], torch.ones_like(lost)])


def _narrowed(keys: Tensor, key_range: int) -> Tensor:
    """A radix sort takes a pass for each byte."""
    return keys.int() if key_range < 2**31 else keys
