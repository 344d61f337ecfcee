"""The controller as an ONNX graph, for a batch of B robots, with its state passed in and out."""

import json
from collections.abc import Callable
from functools import partial, reduce
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from mempi_torch.deploy.export.layout import (
    STATUSES,
    distinct_rows,
    filter_sources,
    history_depths,
    reading_positions,
    stage_after_last,
)
from mempi_torch.policy.declarations.features import features_of, half_turns
from mempi_torch.policy.declarations.filters import LARGEST_CHANGE
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import limited_readings
from mempi_torch.policy.storage import interface_to_data
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import import_extra

_OPSET, _IR_VERSION = 17, 8  # old enough for the runtimes on embedded Linux boards
_USAGE = (
    "A lookup-table controller exported by mempi-torch. Start an episode with zeros in stage, memory and "
    "history, and then feed each next_ output back. Status 0 is ok; 1 (fault) and 2 (finished) give the "
    "safe commands. The metadata hold the order, names and units of the readings and the commands."
)
_ENVELOPE_USAGE = (
    "Says of each reading whether it lies far outside the range that training met. NaN does not."
)


class _Graph:
    """Collects nodes. An operand is a tensor's name, or a constant: int64, float32 or an array."""

    def __init__(self) -> None:
        self.onnx = import_extra("onnx", "onnx")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(self, operator: str, *operands: str | float | np.ndarray, **attributes: Any) -> str:
        inputs = [operand if isinstance(operand, str) else self.constant(operand) for operand in operands]
        output = attributes.pop("output", f"{operator}_{len(self.nodes)}")
        self.nodes.append(self.onnx.helper.make_node(operator, inputs, [output], **attributes))
        return output

    def constant(self, value: float | np.ndarray) -> str:
        if not isinstance(value, np.ndarray):
            value = np.array(value, np.int64 if isinstance(value, int) else np.float32)
        self.constants.append(self.onnx.numpy_helper.from_array(value, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def integer(self, tensor: str) -> str:
        return self("Cast", tensor, to=self.onnx.TensorProto.INT64)

    def column(self, matrix: str, index: int) -> str:
        return self("Gather", matrix, index, axis=1)

    def as_column(self, vector: str) -> str:
        return self("Unsqueeze", vector, np.array([1], np.int64))

    def append_digit(self, number: str, base: int, digit: str) -> str:
        return self("Add", self("Mul", number, base), digit)

    def model(self, name: str, inputs: list[Any], outputs: list[Any], usage: str) -> Any:
        helper = self.onnx.helper
        return helper.make_model(
            helper.make_graph(self.nodes, name, inputs, outputs, self.constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="mempi-torch",
            doc_string=usage,
        )


class _Decision(NamedTuple):
    """Names of [B] tensors, and the function that adds the `commands` output."""

    valid: str
    running: str
    ok: str
    memory: str
    write_commands: Callable[[], str]


class _Filters:
    """Their state is in the columns of `history` from `first` on.

    In turn: whether there was a good reading, the previous readings, the filters, and the applied commands
    less the safe ones.
    """

    def __init__(self, graph: _Graph, interface: Interface, first: int) -> None:
        self._graph, self._interface, self._sources = graph, interface, filter_sources(interface)
        self._stored = (graph.column("history", k) for k in count(first))
        self._kept: list[str] = []

    def advanced(self, valid: str) -> list[str]:
        graph, interface, sources = self._graph, self._interface, self._sources
        if not interface.filters:
            return []
        has_read = graph("Greater", next(self._stored), 0.0)
        self._kept, drives = [graph("Where", graph("Or", has_read, valid), 1.0, 0.0)], []
        for position in sources.readings:
            sensor, before = interface.inputs[position], next(self._stored)
            now = graph("Where", valid, _wrapped(graph, sensor, graph.column("readings", position)), before)
            change = graph("Clip", graph("Sub", now, before), -LARGEST_CHANGE, LARGEST_CHANGE)
            change = _wrapped(graph, Sensor.change("change", sensor), change)
            drives.append(graph("Where", has_read, change, 0.0))
            self._kept.append(now)
        values = list(islice(self._stored, len(interface.filters)))
        drives += islice(self._stored, len(sources.actuators))
        values = [
            graph("Add", graph("Mul", value, one.decay), graph("Mul", drives[source], one.gain))
            for one, source, value in zip(interface.filters, sources.of_filter, values, strict=True)
        ]
        self._kept += values
        return values

    def kept(self) -> list[str]:
        graph, actuators = self._graph, self._interface.actuators
        safe = {k: actuators[k].safe or 0.0 for k in self._sources.actuators}
        return self._kept + [graph("Sub", graph.column("commands", k), rest) for k, rest in safe.items()]


def onnx_model(policy: Policy, name: str) -> list[bytes]:
    graph, stages = _Graph(), len(policy.table)
    signals, past = _signals(graph, policy.interface)
    filters = _Filters(graph, policy.interface, 1 + len(past))
    decision = (
        _grid(graph, policy, signals) if policy.tree is None else _tree(graph, policy, signals, filters)
    )
    valid, running, ok, memory, write_commands = decision
    following = np.array([*range(1, stages), stage_after_last(policy), stages], np.int64)
    has_past = graph("Where", ok, 1.0, 0.0)
    write_commands()
    past += filters.kept()
    graph("Where", running, graph("Where", valid, 0, 1), 2, output="status")
    graph("Gather", following, "stage", output="next_stage")
    graph("Where", ok, memory, "memory", output="next_memory")
    graph("Concat", *map(graph.as_column, [has_past, *past]), axis=1, output="next_history")
    return [_model(graph, policy, name, 1 + len(past)).SerializeToString()]


def onnx_envelope(policy: Policy, name: str) -> bytes:
    """A model of its own, since one more output would break each program that unpacks the controller's."""
    graph, inputs = _Graph(), policy.interface.inputs
    readings = [graph.column("readings", k) for k in range(len(inputs))]
    beyond = [graph("Less", reading, reading) for reading in readings]
    for k, sensor, low, high in limited_readings(policy.envelope, inputs):
        if sensor.wrap is None:
            beyond[k] = graph("Or", graph("Less", readings[k], low), graph("Greater", readings[k], high))
        else:
            beyond[k] = graph("Greater", _in_turn(graph, readings[k], low, sensor.period), high)
    graph("Concat", *map(graph.as_column, beyond), axis=1, output="outside")
    port, types = graph.onnx.helper.make_tensor_value_info, graph.onnx.TensorProto
    ports = (
        [port("readings", types.FLOAT, ["batch", len(inputs)])],
        [port("outside", types.BOOL, ["batch", len(inputs)])],
    )
    return graph.model(f"{name}_envelope", *ports, _ENVELOPE_USAGE).SerializeToString()


def _usable(graph: _Graph, policy: Policy, valid: str) -> tuple[str, str]:
    """Whether the table has not finished, and whether its commands apply."""
    running = graph("Less", "stage", len(policy.table))
    return running, graph("And", running, valid)


def _grid(graph: _Graph, policy: Policy, signals: list[str]) -> _Decision:
    interface = policy.interface
    rows, row_of_stage = distinct_rows(policy)
    observation, valid = _bin(graph, interface.sensors[0], signals[0])
    for sensor, signal in zip(interface.sensors[1:], signals[1:], strict=True):
        index, has_bin = _bin(graph, sensor, signal)
        observation, valid = graph.append_digit(observation, sensor.bins, index), graph("And", valid, has_bin)
    running, ok = _usable(graph, policy, valid)

    row = graph("Gather", np.array([*row_of_stage, 0], np.int64), "stage")  # 0 stands in once finished
    column = graph.append_digit(observation, interface.memory_values, "memory")
    entry = graph.integer(graph("Gather", rows.ravel(), graph.append_digit(row, interface.columns, column)))
    action = graph("Div", entry, interface.memory_choices)
    if interface.memory.kind == "window":
        newest = observation
        if interface.memory.actions:
            newest = graph.append_digit(observation, interface.actions, action)
        window = graph.append_digit("memory", interface.window_base, graph("Add", newest, 1))
        memory = graph("Mod", window, interface.memory_values)
    else:
        memory = graph("Mod", entry, interface.memory_choices)

    commands = np.array([*interface.commands(), [a.safe for a in interface.actuators]], np.float32)

    def write_commands() -> str:
        return graph("Gather", commands, graph("Where", ok, action, interface.actions), output="commands")

    return _Decision(valid, running, ok, memory, write_commands)


def _tree(graph: _Graph, policy: Policy, signals: list[str], filters: _Filters) -> _Decision:
    """All actuators descend together, as [B, actuators] nodes. A cell leads to itself."""
    assert policy.tree is not None
    tree, actuators = policy.tree.to("cpu"), policy.interface.actuators
    features, valid = _features(graph, policy.interface, signals)
    features += filters.advanced(valid)
    running, ok = _usable(graph, policy, valid)
    nodes = graph("Add", graph.as_column(graph("Mul", "stage", 0)), tree.roots.numpy())
    if tree.splits:
        cells = np.arange(tree.splits, tree.splits + tree.cells)
        successors = graph.constant(np.append(tree.children.numpy(), cells.repeat(2)))
        weights = [graph.constant(column) for column in tree.weights.numpy().T]
        thresholds, columns = graph.constant(tree.thresholds.numpy()), list(map(graph.as_column, features))
        for _ in range(tree.depth):
            at = graph("Where", graph("Less", nodes, tree.splits), nodes, 0)
            # MatMul would leave the order of the sum, and so its rounding, to the runtime.
            products = [
                graph("Mul", graph("Gather", w, at), x) for w, x in zip(weights, columns, strict=True)
            ]
            total = reduce(partial(graph, "Add"), products)
            above = graph.integer(graph("GreaterOrEqual", total, graph("Gather", thresholds, at)))
            nodes = graph("Gather", successors, graph.append_digit(nodes, 2, above))
    owners = zip(tree.lineage[tree.splits :], policy.table[0].tolist(), strict=True)
    values = np.array([actuators[k].values[entry] for (k, _), entry in owners], np.float32)
    chosen = graph("Gather", values, graph("Sub", nodes, tree.splits))
    safe = np.array([actuator.safe for actuator in actuators], np.float32)
    write_commands = partial(graph, "Where", graph.as_column(ok), chosen, safe, output="commands")
    return _Decision(valid, running, ok, "memory", write_commands)


def _features(graph: _Graph, interface: Interface, signals: list[str]) -> tuple[list[str], str]:
    """The features, and whether no signal is a fault."""
    sensed, checks = [], []
    for sensor, signal in zip(interface.sensors, signals, strict=True):
        if sensor.is_learned:
            value = _wrapped(graph, sensor, signal)
            valid = graph("Not", graph("Or", graph("IsNaN", value), graph("IsInf", value)))
        else:
            value, valid = _bin(graph, sensor, signal)
        sensed.append(value)
        checks.append(valid)
    features = []
    for kind, k, which in features_of(interface.sensors):
        if kind == "value":
            features.append(sensed[k])
        elif kind == "sine":
            middle, scale = half_turns(interface.sensors[k])
            u = graph("Mul", graph("Sub", sensed[k], middle), scale)
            arcs = (u, graph("Sub", 0.5, graph("Abs", u)))
            features += [graph("Mul", arc, graph("Sub", 1.0, graph("Abs", arc))) for arc in arcs]
        elif kind != "cosine":
            number = sensed[k] if kind == "bin" else graph("Equal", sensed[k], which)
            features.append(graph("Cast", number, to=graph.onnx.TensorProto.FLOAT))
    return features, reduce(partial(graph, "And"), checks)


def _signals(graph: _Graph, interface: Interface) -> tuple[list[str], list[str]]:
    """What each sensor bins, and the past readings to keep.

    Column 0 of `history` is 1 if the others hold readings. Without them, the present reading is assumed.
    """
    readings = [graph.column("readings", k) for k in range(len(interface.inputs))]
    depths = history_depths(interface)
    earlier: dict[int, list[str]] = {}
    kept: list[str] = []
    for position, depth in depths.items():
        has_past = graph("Greater", graph.column("history", 0), 0.0)
        stored = [graph.column("history", 1 + len(kept) + age) for age in range(depth)]
        earlier[position] = [graph("Where", has_past, value, readings[position]) for value in stored]
        kept += [readings[position], *earlier[position][:-1]]
    signals = [
        graph("Sub", readings[at], earlier[at][sensor.lag - 1]) if sensor.change_of else readings[at]
        for sensor, at in zip(interface.sensors, reading_positions(interface), strict=True)
    ]
    return signals, kept


def _wrapped(graph: _Graph, sensor: Sensor, signal: str) -> str:
    return signal if sensor.wrap is None else _in_turn(graph, signal, sensor.wrap[0], sensor.period)


def _in_turn(graph: _Graph, signal: str, low: float, period: float) -> str:
    turns = graph("Floor", graph("Div", graph("Sub", signal, low), period))
    return graph("Sub", signal, graph("Mul", turns, period))


def _bin(graph: _Graph, sensor: Sensor, signal: str) -> tuple[str, str]:
    """The bin index, always in range, and whether the signal really has a bin."""
    if sensor.count is not None and not sensor.values:
        inside = graph(
            "And", graph("GreaterOrEqual", signal, 0.0), graph("Less", signal, float(sensor.count))
        )
        valid = graph("And", inside, graph("Equal", signal, graph("Floor", signal)))
        return graph.integer(graph("Where", valid, signal, 0.0)), valid
    signal = _wrapped(graph, sensor, signal)
    # No signal is at or above NaN. It keeps the list from being empty, which some runtimes mishandle.
    edges = np.array([*(sensor.edges or sensor.values[1:]), np.nan], np.float32)
    passed = graph.integer(graph("GreaterOrEqual", graph.as_column(signal), edges))
    index = graph("ReduceSum", passed, np.array([1], np.int64), keepdims=0)
    if sensor.values:
        return index, graph("Equal", signal, graph("Gather", np.array(sensor.values, np.float32), index))
    return index, graph("Not", graph("IsNaN", signal))


def _model(graph: _Graph, policy: Policy, name: str, history_width: int) -> Any:
    helper, types, interface = graph.onnx.helper, graph.onnx.TensorProto, policy.interface

    def floats(port: str, width: int) -> Any:
        return helper.make_tensor_value_info(port, types.FLOAT, ["batch", width])

    def integers(port: str) -> Any:
        return helper.make_tensor_value_info(port, types.INT64, ["batch"])

    def state(prefix: str) -> list[Any]:
        return [
            integers(f"{prefix}stage"),
            integers(f"{prefix}memory"),
            floats(f"{prefix}history", history_width),
        ]

    inputs = [floats("readings", len(interface.inputs)), *state("")]
    outputs = [floats("commands", len(interface.actuators)), integers("status"), *state("next_")]
    model = graph.model(name, inputs, outputs, _USAGE)
    metadata = {
        "readings": [{"name": sensor.name, "unit": sensor.unit} for sensor in interface.inputs],
        "commands": [{"name": actuator.name, "unit": actuator.unit} for actuator in interface.actuators],
        "statuses": STATUSES,
        **interface_to_data(interface),
        "stationary": policy.stationary,
        "after_horizon": policy.after_horizon,
    }
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model
