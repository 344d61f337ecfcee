"""Prints a plan as ONNX nodes, by running it on the names of tensors that hold a batch of B robots.

A graph has no branches. So every statement runs for all robots, and changes only those that reach it.
"""

import ast
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from mempi_torch.deploy.export.plan import STATUSES, Plan
from mempi_torch.runtime.errors import import_extra

_OPERATORS: dict[type, str] = {
    ast.Add: "Add",
    ast.Sub: "Sub",
    ast.Mult: "Mul",
    ast.FloorDiv: "Div",
    ast.Mod: "Mod",
    ast.Eq: "Equal",
    ast.Lt: "Less",
    ast.Gt: "Greater",
    ast.And: "And",
    ast.Or: "Or",
}
# On array lengths and indices, these are worked out at once.
_ON_WHOLE_NUMBERS: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}


class Graph:
    """Collects nodes. A value is the name of a [B] tensor, or a constant: an int, a float or an array.

    readings: a value for each column of the input with that name.
    """

    def __init__(self, plan: Plan) -> None:
        self.onnx, self._plan = import_extra("onnx", "onnx"), plan
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.readings = [self("Gather", "readings", k, axis=1) for k in range(len(plan.interface.inputs))]
        self._batch = self("Shape", self.readings[0])
        self._reached: str | bool = True  # by which robots the present statement is
        self._result: Any = None
        self._locals: dict[str, Any] = {"readings": self.readings}
        self._globals: dict[str, Any] = {
            "range": range,
            "int": partial(self, "Cast", to=self.onnx.TensorProto.INT64),
            "float": partial(self, "Cast", to=self.onnx.TensorProto.FLOAT),
            "_rounded": lambda x: x,
            "_clip": partial(self, "Clip"),
            "_is_nan": partial(self, "IsNaN"),
            "_is_finite": lambda x: self("Not", self("Or", self("IsNaN", x), self("IsInf", x))),
            **{own.__name__: own for own in (self._wrap, self._bin, self._arcs, self._advance, self._walk)},
            **{f"_{status.upper()}": number for number, status in enumerate(STATUSES)},
            **{f"_{table.name}": table.values for table in plan.tables},
            **{function.name: partial(self._call, function) for function in plan.functions},
        }

    def __call__(self, kind: str, *operands: Any, output: str = "", **attributes: Any) -> str:
        inputs = [operand if isinstance(operand, str) else self._constant(operand) for operand in operands]
        output = output or f"{kind}_{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(kind, inputs, [output], **attributes))
        return output

    def _constant(self, value: Any) -> str:
        array = np.asarray(value, np.int64 if type(value) is int else None)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        self.constants.append(self.onnx.numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def call(self, function: str, *arguments: Any) -> Any:
        """One of the plan's functions, helpers or casts."""
        return self._globals[function](*arguments)

    def expression(self, source: str) -> Any:
        return self._value(ast.parse(source, mode="eval").body)

    def matrix(self, columns: Sequence[Any], output: str = "") -> str:
        """[B, columns], also where a value is the same for all robots."""
        whole = (self("Unsqueeze", self("Expand", x, self._batch), np.array([1], np.int64)) for x in columns)
        return self("Concat", *whole, axis=1, output=output)

    def _call(self, function: ast.FunctionDef, *arguments: Any) -> Any:
        caller = self._locals, self._reached, self._result
        self._locals = {name.arg: value for name, value in zip(function.args.args, arguments, strict=True)}
        self._result = None
        self._run(function.body)
        result, (self._locals, self._reached, self._result) = self._result, caller
        return result

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for node in statements:
            match node:
                case ast.Assign([target], value):
                    new, (holder, key) = self._value(value), self._place(target)
                    old = holder.get(key) if isinstance(holder, dict) else holder[key]
                    holder[key] = new if isinstance(new, list) else self._where_reached(new, old)
                case ast.Expr(value):
                    self._value(value)
                case ast.Return(ast.expr() as value):
                    self._result, self._reached = self._where_reached(self._value(value), self._result), False
                case ast.If(ast.Compare(ops=[ast.Is()])):
                    continue  # a graph's readings are never None
                case ast.If(test, body, []):
                    before, condition = self._reached, self._value(test)
                    self._reached = inside = self("And", before, condition)
                    self._run(body)
                    is_left = self._reached != inside  # some robots have returned
                    self._reached = (
                        self("Xor", before, self("Xor", inside, self._reached)) if is_left else before
                    )
                case ast.For(ast.Name(name), numbers, body):
                    for number in self._value(numbers):
                        self._locals[name] = number
                        self._run(body)
                case _:
                    raise NotImplementedError(f"a plan cannot use {ast.unparse(node)!r}")

    def _where_reached(self, new: Any, old: Any) -> Any:
        return new if old is None or self._reached is True else self("Where", self._reached, new, old)

    def _place(self, node: ast.expr) -> tuple[Any, Any]:
        """The dictionary or the array that holds a variable, and its key there."""
        if isinstance(node, ast.Name):
            return self._globals if node.id in self._globals else self._locals, node.id
        if isinstance(node, ast.Attribute):
            return self._value(node.value), node.attr
        assert isinstance(node, ast.Subscript)
        return self._value(node.value), self._value(node.slice)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return list(map(self._value, items))
            case ast.Slice(start, stop):
                return slice(start and self._value(start), stop and self._value(stop))
            case ast.Name() | ast.Attribute() | ast.Subscript():
                holder, key = self._place(node)
                is_table = isinstance(holder, np.ndarray) and not isinstance(key, slice)
                return self._look_up(holder, key) if is_table else holder[key]
            case ast.Call(ast.Name(function), arguments):
                return self.call(function, *map(self._value, arguments))
            case ast.UnaryOp(ast.Not(), operand):
                return self("Not", self._value(operand))
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -number
            case ast.IfExp(test, chosen, other):
                return self("Where", *map(self._value, (test, chosen, other)))
            case ast.Compare(left, [ast.NotEq()], [right]):
                return self("Not", self("Equal", self._value(left), self._value(right)))
            case (
                ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) | ast.BoolOp(op, [left, right])
            ):
                operands = self._value(left), self._value(right)
                if type(op) in _ON_WHOLE_NUMBERS and all(isinstance(x, int | list) for x in operands):
                    return _ON_WHOLE_NUMBERS[type(op)](*operands)
                return self(_OPERATORS[type(op)], *operands)
        raise NotImplementedError(f"a plan cannot use {ast.unparse(node)!r}")

    def _look_up(self, table: np.ndarray, index: Any) -> Any:
        """A robot that does not get here may have an index out of range, so it takes element 0."""
        if isinstance(index, int):
            return table[index].item()
        if table.ndim == 2:
            index = self("Add", self("Mul", index[0], table.shape[1]), index[1])
        element = self("Gather", table.ravel(), self._where_reached(index, 0))
        return element if table.dtype.kind == "f" else self.call("int", element)

    def _wrap(self, x: str, low: float, period: float) -> str:
        turns = self("Floor", self("Div", self("Sub", x, low), period))
        return self("Sub", x, self("Mul", turns, period))

    def _bin(self, x: str, edges: np.ndarray, count: int) -> str:
        # No signal is at or above NaN. It keeps the list from being empty, which some runtimes mishandle.
        passed = self("GreaterOrEqual", self.matrix([x]), np.append(edges[:count], np.nan))
        return self("ReduceSum", self.call("int", passed), np.array([1], np.int64), keepdims=0)

    def _arcs(self, x: str, middle: float, scale: float) -> list[str]:
        u = self("Mul", self("Sub", x, middle), scale)
        arcs = (u, self("Sub", 0.5, self("Abs", u)))
        return [self("Mul", arc, self("Sub", 1.0, self("Abs", arc))) for arc in arcs]

    def _advance(self, filters: list[str], drives: list[str]) -> list[str]:
        for k, one in enumerate(self._plan.interface.filters):
            drive = drives[self._globals["_filters"][k, 0]]
            moved = self("Add", self("Mul", filters[k], one.decay), self("Mul", drive, one.gain))
            filters[k] = self._where_reached(moved, filters[k])
        return filters

    def _walk(self, features: list[str]) -> list[str]:
        """All actuators descend together, as [B, actuators] nodes. A cell leads to itself."""
        assert self._plan.policy.tree is not None
        tree, table = self._plan.policy.tree.to("cpu"), self._plan.policy.table[0].cpu().numpy()
        nodes = self.matrix(tree.roots.tolist())
        if tree.splits:
            successors, thresholds = map(self._constant, (tree.successors.numpy(), tree.thresholds.numpy()))
            terms = [
                (self._constant(w), self.matrix([x])) for w, x in zip(tree.weights.T, features, strict=True)
            ]
        for _ in range(tree.depth):
            at = self("Where", self("Less", nodes, tree.splits), nodes, 0)
            # MatMul would leave the order of the sum, and so its rounding, to the runtime.
            total = reduce(partial(self, "Add"), [self("Mul", self("Gather", w, at), x) for w, x in terms])
            above = self.call("int", self("GreaterOrEqual", total, self("Gather", thresholds, at)))
            nodes = self("Gather", successors, self("Add", self("Mul", nodes, 2), above))
        entries = self("Gather", table, self("Sub", nodes, tree.splits))
        return [self("Gather", entries, k, axis=1) for k in range(len(tree.roots))]
