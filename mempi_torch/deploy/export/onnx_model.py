"""The controller as an ONNX model, for a batch of B robots, with its state passed in and out."""

import json
from itertools import count
from typing import Any

from mempi_torch.deploy.export.onnx_graph import Graph
from mempi_torch.deploy.export.plan import STATUSES, Field, Plan
from mempi_torch.policy.storage import declarations_of
from mempi_torch.policy.table import Policy

_OPSET, _IR_VERSION = 17, 8  # old enough for the runtimes on embedded Linux boards
_USAGE = (
    "A lookup-table controller exported by mempi-torch. Start an episode with zeros in stage, memory and "
    "history, and then feed each next_ output back. Status 0 is ok; 1 (fault) and 2 (finished) give the "
    "safe commands. The metadata hold the order, names and units of the readings and the commands."
)
_ENVELOPE_USAGE = (
    "Says of each reading whether it lies far outside the range that training met. NaN does not."
)
Ports = dict[str, tuple[Any, ...]]  # by name: the type, and any dimension after the batch


def onnx_model(policy: Policy, name: str) -> list[bytes]:
    """The state's `stage` and `memory` are inputs of their own, and its other fields columns of `history`."""
    graph, interface = Graph(plan := Plan(policy)), policy.interface
    state: dict[str, Any] = {"stage": "stage", "memory": "memory", "status": None}
    # Every model's history starts with this field, so that it is never empty.
    fields = {"has_past": Field("has_past", "uint8_t", "")} | {
        f.name: f for f in plan.state if f.name not in state
    }
    stored = (graph("Gather", "history", k, axis=1) for k in count())
    for key, field in fields.items():
        state[key] = [next(stored) for _ in range(field.length)] or graph.call("int", next(stored))

    commands = [None] * len(interface.actuators)
    graph("Identity", graph.call("_step", state, graph.readings, commands), output="status")
    graph.matrix(commands, "commands")
    for key in ("stage", "memory"):
        graph("Identity", state[key], output=f"next_{key}")
    history: list[str] = []
    for key, field in fields.items():
        history += state[key] if field.length else [graph.call("float", state[key])]
    graph.matrix(history, "next_history")

    kept: Ports = {"stage": ("INT64",), "memory": ("INT64",), "history": ("FLOAT", len(history))}
    outputs: Ports = {"commands": ("FLOAT", len(commands)), "status": ("INT64",)}
    model = _model(graph, name, kept, outputs | {f"next_{key}": port for key, port in kept.items()}, _USAGE)
    metadata = {
        "readings": [{"name": sensor.name, "unit": sensor.unit} for sensor in interface.inputs],
        "commands": [{"name": actuator.name, "unit": actuator.unit} for actuator in interface.actuators],
        "statuses": STATUSES,
        **declarations_of(policy),
    }
    graph.onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return [model.SerializeToString()]


def onnx_envelope(policy: Policy, name: str) -> bytes:
    """A model of its own, since one more output would break each program that unpacks the controller's."""
    graph = Graph(plan := Plan(policy))
    beyond = [graph("Less", reading, reading) for reading in graph.readings]
    for at, _, condition in plan.limits:
        beyond[at] = graph.expression(condition)
    graph.matrix(beyond, "outside")
    model = _model(graph, f"{name}_envelope", {}, {"outside": ("BOOL", len(beyond))}, _ENVELOPE_USAGE)
    return model.SerializeToString()


def _model(graph: Graph, name: str, state: Ports, outputs: Ports, usage: str) -> Any:
    helper, types = graph.onnx.helper, graph.onnx.TensorProto

    def declared(ports: Ports) -> list[Any]:
        return [
            helper.make_tensor_value_info(port, getattr(types, type), ["batch", *shape])
            for port, (type, *shape) in ports.items()
        ]

    inputs = declared({"readings": ("FLOAT", len(graph.readings)), **state})
    return helper.make_model(
        helper.make_graph(graph.nodes, name, inputs, declared(outputs), graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="mempi-torch",
        doc_string=usage,
    )
