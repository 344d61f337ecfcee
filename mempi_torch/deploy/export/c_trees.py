"""The trees as compact bytes, for the walks in float.h.template and integer.h.template."""

from itertools import accumulate
from textwrap import fill
from typing import NamedTuple

import numpy as np

from mempi_torch.deploy.export.arithmetic import Table
from mempi_torch.deploy.export.c_syntax import flash_kind, unsigned
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree


class PackedTrees(NamedTuple):
    """fields, sections: what the template's walk needs to know of the tables."""

    tables: list[Table]
    fields: dict[str, object]
    sections: tuple[str, ...] = ()


def _depth_first(tree: Tree) -> tuple[list[int], list[int], list[int]]:
    """The nodes with each lower side first, which needs no links to children.

    Also returns how many splits lie on the lower side of each split, and in each actuator's tree.
    """
    children, roots = tree.children.tolist(), tree.roots.tolist()
    sizes = [0] * (tree.splits + tree.cells)
    for split in reversed(range(tree.splits)):
        sizes[split] = 1 + sum(sizes[child] for child in children[split])
    order, pending = [], roots[::-1]
    while pending:
        order.append(node := pending.pop())
        pending += children[node][::-1] if node < tree.splits else []
    return order, [sizes[lower] for lower, _ in children], [sizes[root] for root in roots]


def float_trees(policy: Policy, tree: Tree, name: str) -> PackedTrees:
    """A split is a row of little-endian float32, without the low bytes that are 0 in every weight."""
    (order, lower_sizes, sizes), table = _depth_first(tree), policy.table[0].tolist()
    splits = [node for node in order if node < tree.splits]
    weights = tree.weights.cpu().numpy()[splits].astype("<f4")[..., None].view(np.uint8)
    thresholds = tree.thresholds.cpu().numpy()[splits].astype("<f4")[:, None].view(np.uint8)
    kept = next(count for count in range(1, 5) if not weights[..., : 4 - count].any())
    rows = np.hstack([thresholds, weights[..., 4 - kept :].reshape(len(splits), weights.shape[1] * kept)])
    # C has no empty array, so a table without splits gets one that is never read.
    rows = rows if splits else np.zeros((1, rows.shape[1]), np.uint8)
    below = unsigned([lower_sizes[split] for split in splits] or [0])
    entries = unsigned([table[node - tree.splits] for node in order if node >= tree.splits])
    tables = [
        Table(f"Each split: its threshold, then the top {kept} bytes of each weight", "splits", rows),
        Table("How many splits lie on the lower side of each", "below", below),
        Table("For each cell, an index into its actuator's values", "table", entries),
    ]
    walks = (
        f"    entries[{k}] = {name}_entry(features, {first}u, {size}u, {first + k}u);"
        for k, (size, first) in enumerate(zip(sizes, accumulate(sizes, initial=0), strict=False))
    )
    fields: dict[str, object] = {
        "weight_bytes": kept,
        "weight_mask": f"0x{2**32 - 256 ** (4 - kept):08X}u",
        "below_kind": flash_kind(below.dtype),
        "entry_kind": flash_kind(entries.dtype),
        "walks": "\n".join(walks),
    }
    return PackedTrees(tables, fields)


def integer_trees(rounded: Rounded, tree: Tree, name: str) -> PackedTrees:
    """integer.h.template describes the bytes of a node."""
    (order, lower_sizes, sizes), table = _depth_first(tree), rounded.policy.table[0].tolist()
    width, weight_bytes = tree.weights.shape[1], rounded.weight_bytes
    link_bytes = 2 if max(tree.cells * (weight_bytes * width + 8), *table) < 2**15 else 4
    cell_flag, weight_offset = 1 << 8 * link_bytes - 1, 1 << 8 * weight_bytes - 1

    def tree_bytes(splits: int) -> int:
        return splits * (link_bytes + 4 + weight_bytes * width) + (splits + 1) * link_bytes

    def packed(node: int) -> bytes:
        if node >= tree.splits:
            return (cell_flag + table[node - tree.splits]).to_bytes(link_bytes, "little")
        link = tree_bytes(lower_sizes[node]).to_bytes(link_bytes, "little")
        start = (-int(rounded.thresholds[node]) % 2**32).to_bytes(4, "little")
        return link + start + (rounded.weights[node] + weight_offset).astype(f"<u{weight_bytes}").tobytes()

    nodes = np.frombuffer(b"".join(map(packed, order)), np.uint8)
    walks = (
        f"    entries[{k}] = {name}_entry(features, excess, &{name}_nodes[{start}]);"
        for k, start in enumerate(accumulate(map(tree_bytes, sizes[:-1]), initial=0))
    )
    terms = " ".join([f"{name.upper()}_TERM"] * width)
    fields: dict[str, object] = {
        "weight_size": "a byte" if weight_bytes == 1 else "2 bytes",
        "weight_offset": weight_offset,
        "link_bytes": link_bytes,
        "link_type": f"uint{8 * link_bytes}_t",
        "link_kind": "word" if link_bytes == 2 else "dword",
        "cell_flag": f"0x{cell_flag:X}u",
        "terms": fill(terms, 100, initial_indent=" " * 8, subsequent_indent=" " * 8),
        "walks": "\n".join(walks),
    }
    section = "narrow" if weight_bytes == 1 else "wide"
    return PackedTrees([Table("Each actuator's tree in turn", "nodes", nodes)], fields, (section,))
