"""Prints a plan's functions and expressions as C99, which is also C++."""

import ast
from collections.abc import Iterator, Sequence

from mempi_torch.deploy.export.c_syntax import flash_kind, float_literal
from mempi_torch.deploy.export.plan import Plan

# Each operator's spelling, and how tightly it binds. A conditional expression has 0.
_OPERATORS: dict[type, tuple[str, int]] = {
    ast.Or: ("||", 1),
    ast.And: ("&&", 2),
    ast.Is: ("==", 3),
    ast.Eq: ("==", 3),
    ast.NotEq: ("!=", 3),
    ast.Lt: ("<", 3),
    ast.Gt: (">", 3),
    ast.Add: ("+", 4),
    ast.Sub: ("-", 4),
    ast.Mult: ("*", 5),
    ast.FloorDiv: ("/", 5),
    ast.Mod: ("%", 5),
    ast.Not: ("!", 6),
    ast.USub: ("-", 6),
}
_TIGHTEST = 6


class CPrinter:
    """name: takes the place of the underscore that starts each of the plan's global names."""

    def __init__(self, plan: Plan, name: str) -> None:
        self._plan, self._name, self._lines = plan, name, plan.program.splitlines()
        self._tables = {f"_{table.name}": table.values.dtype for table in plan.tables}
        self._types = plan.types | {field.name: field.type for field in plan.state}

    def function(self, node: ast.FunctionDef) -> str:
        number, status = self._plan.numbers.type, f"{self._name}_status"
        declared = {name: f"{self._types[name]} *" for name in ("features", "observation")}
        declared |= {"state": f"{self._name}_state *", "status": f"{status} ", "is_good": "int "}
        declared |= {"readings": f"const {number} *", "sent": f"const {number} *", "commands": f"{number} *"}
        result = {"_observe": "int", "_stop": status, "_step": status}.get(node.name, "void")
        parameters = [argument.arg for argument in node.args.args]
        signature = f"{self._name}{node.name}({', '.join(declared[name] + name for name in parameters)})"
        body = "".join(f"    {line}".rstrip() + "\n" for line in self._body(node, parameters))
        return f"/* {ast.get_docstring(node)} */\nstatic inline {result} {signature}\n{{\n{body}}}"

    def _body(self, node: ast.FunctionDef, parameters: list[str]) -> Iterator[str]:
        """Declares the variables first, and keeps the compiler from warning of any that are never read."""
        names = [name for name in ast.walk(node) if isinstance(name, ast.Name)]
        read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
        variables = dict.fromkeys((name.id for name in names if isinstance(name.ctx, ast.Store)), "")
        statements = []
        for statement in node.body[1:]:
            match statement:
                case ast.Assign([ast.Name(array)], ast.BinOp(ast.List([ast.Constant(first)]), _, length)):
                    variables[array] = f"[{self._text(length)}]" + ("" if first is None else " = {0}")
                case _:
                    statements.append(statement)
        yield from (f"{self._types[name]} {name}{shape};" for name, shape in variables.items())
        yield from (f"(void){name};" for name in [*parameters, *variables] if name not in read)
        yield from self._block(statements)

    def _block(self, statements: Sequence[ast.stmt]) -> Iterator[str]:
        """With the plan's own comments and blank lines."""
        for statement in statements:
            first = statement.lineno - 1
            while self._lines[first - 1].strip()[:1] in ("", "#"):
                first -= 1
            for line in self._lines[first : statement.lineno - 1]:
                yield line and f"/* {line.strip().removeprefix('# ')} */"
            yield from self._statement(statement)

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Assign([ast.Subscript(slice=ast.Slice()) as part], ast.Call(helper, arguments)):
                yield f"{self._text(ast.Call(helper, [*arguments, part], []))};"
            case ast.Assign([target], value):
                yield f"{self._text(target)} = {self._converted(value, target)};"
            case ast.Expr(value):
                yield f"{self._text(value)};"
            case ast.Return(ast.expr() as value):
                yield f"return {self._text(value)};"
            case ast.If(test, _, []):
                yield from self._nested(f"if ({self._text(test)})", node)
            case ast.For(ast.Name(k), ast.Call(args=[count])):
                yield from self._nested(f"for ({k} = 0; {k} < {self._text(count)}; ++{k})", node)
            case ast.For(ast.Name(k), ast.Call(args=[start, ast.Constant(0), ast.UnaryOp()])):
                yield from self._nested(f"for ({k} = {self._text(start)}; {k} > 0; --{k})", node)
            case _:
                raise NotImplementedError(f"a plan cannot use {ast.unparse(node)!r}")

    def _nested(self, head: str, node: ast.If | ast.For) -> list[str]:
        if node.body[-1].lineno == node.lineno:
            return [f"{head} {''.join(self._statement(node.body[0]))}"]
        return [f"{head} {{", *(f"    {line}" for line in self._block(node.body)), "}"]

    def _converted(self, value: ast.expr, target: ast.expr) -> str:
        """C computes in `int` at least, so a result is cast to an unsigned target's narrower type."""
        type = self._types.get(ast.unparse(target).partition("[")[0].removeprefix("state."), "")
        if not type.startswith("u") or isinstance(value, ast.Constant | ast.Call | ast.Subscript):
            return self._text(value)
        return f"({type}){self._text(value, _TIGHTEST, 'u')}"

    def expression(self, source: str) -> str:
        return self._text(ast.parse(source, mode="eval").body)

    def _text(self, node: ast.expr, around: int = 0, suffix: str = "") -> str:
        """around: how tightly the operator around it binds. suffix: that of its whole numbers."""
        match node:
            case ast.Constant(None):
                return "NULL"
            case ast.Constant(float() | int() as number):
                return float_literal(number) if isinstance(number, float) else f"{number}{suffix}"
            case ast.Name(name) if name.startswith("_"):
                return (self._name.upper() if name.isupper() else self._name) + name
            case ast.Name(name):
                return name
            case ast.Attribute(_, field):
                return f"state->{field}"
            case ast.Subscript(array, ast.Slice(ast.Constant(int() as start))):
                return f"&{self._text(array)}[{start}]"
            case ast.Subscript(array, index):
                return self._element(array, index.elts if isinstance(index, ast.Tuple) else [index])
            case ast.Call(ast.Name(cast), [value]) if not cast.startswith("_"):
                return f"({self._types['bin'] if cast == 'int' else cast}){self._text(value, _TIGHTEST)}"
            case ast.Call(function, arguments):
                return f"{self._text(function)}({', '.join(map(self._text, arguments))})"
            case ast.UnaryOp(operator, value):
                return _OPERATORS[type(operator)][0] + self._text(value, _TIGHTEST)
            case ast.IfExp(test, chosen, other):
                text = "{} ? {} : {}".format(*(self._text(part, 1, suffix) for part in (test, chosen, other)))
                return f"({text})" if around else text
            case (
                ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) | ast.BoolOp(op, [left, right])
            ):
                symbol, binds = _OPERATORS[type(op)]
                text = f"{self._text(left, binds, suffix)} {symbol} {self._text(right, binds + 1, suffix)}"
                return f"({text})" if binds < around else text
        raise NotImplementedError(f"a plan cannot use {ast.unparse(node)!r}")

    def _element(self, array: ast.expr, indices: list[ast.expr]) -> str:
        """On an AVR, a table's element has to be loaded from flash."""
        subscripts = (self._text(index, 0, "u" * isinstance(index, ast.BinOp)) for index in indices)
        element = f"{self._text(array)}[{']['.join(subscripts)}]"
        if (dtype := self._tables.get(ast.unparse(array))) is None:
            return element
        return (
            "(int32_t)" * (dtype.kind == "i") + f"{self._name.upper()}_LOAD({flash_kind(dtype)}, &{element})"
        )
