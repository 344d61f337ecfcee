import csv
from dataclasses import replace

import pytest
import torch

from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from tests.deploy.export.cases import POLICIES, RANGE, WALL


def records(policy, folder):
    with export_policy(policy, "csv", folder).open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream, strict=True))


def rebuild(rows) -> Policy:
    """A policy from nothing but the file."""
    settings = {row[1]: row[2].removeprefix("'") for row in rows if row[0] == "setting"}

    def items(prefix):
        return [value for key, value in settings.items() if key.startswith(f"{prefix}.")]

    def ports(kind):
        return [
            key.removesuffix(".name") for key in settings if key.startswith(kind) and key.endswith(".name")
        ]

    def shared(at):
        texts = {field: settings[f"{at}.{field}"] for field in ("name", "unit")}
        return {**texts, "values": items(f"{at}.values"), "labels": items(f"{at}.labels")}

    sensors = [
        Sensor(
            **shared(at),
            edges=items(f"{at}.edges"),
            wrap=items(f"{at}.wrap") or None,
            count=int(settings.get(f"{at}.count", 0)) or None,
            change_of=settings.get(f"{at}.change_of"),
            lag=int(settings[f"{at}.lag"]),
        )
        for at in ports("sensors")
    ]
    actuators = [Actuator(**shared(at), safe=settings[f"{at}.safe"]) for at in ports("actuators")]
    memory = Memory(
        settings["memory.kind"], int(settings["memory.size"]), settings["memory.actions"] == "true"
    )
    interface = Interface(sensors, actuators, memory)
    entries = []
    for row in (row for row in rows if row[0] == "cell"):
        action = 0
        for actuator, field in zip(actuators, row[-2 - len(actuators) : -2], strict=True):
            choice = field.removeprefix("'") if actuator.labels else float(field)
            action = action * len(actuator.values) + (actuator.labels or actuator.values).index(choice)
        entries.append(action * memory.size + int(row[-2]) if memory.kind == "learned" else action)
    table = torch.tensor(entries).view(-1, interface.columns)
    return Policy(table, interface, settings["stationary"] == "true", settings["after_horizon"])


@pytest.mark.parametrize("case", POLICIES)
def test_holds_the_whole_policy_in_a_rectangle(tmp_path, case):
    policy = POLICIES[case]
    rows = records(policy, tmp_path)
    assert {len(row) for row in rows} == {len(set(rows[0]))}
    rebuilt = rebuild(rows)
    assert rebuilt.interface == policy.interface
    assert torch.equal(rebuilt.table, policy.table)
    assert (rebuilt.stationary, rebuilt.after_horizon) == (policy.stationary, policy.after_horizon)


def test_cells_give_bounds_commands_and_coverage(tmp_path):
    interface = Interface([RANGE, WALL], [Actuator("force", [-1, 0.5], "N")])
    policy = Policy(
        torch.tensor([[0, 1, 1, 0, 0, 1]]), interface, seen=torch.tensor([[1, 1, 0, 1, 1, 0]]) > 0
    )
    rows = [",".join(row[3:]) for row in records(policy, tmp_path) if row[0] != "setting"]
    assert rows == [
        "stage,sensor 0 from: range [m],sensor 0 below: range [m],sensor 1: wall,memory,"
        "actuator 0: force [N],next memory,seen",
        "0,,-0.1,open,0,-1.0,0,1",
        "0,,-0.1,blocked,0,0.5,0,1",
        "0,-0.1,0.7,open,0,0.5,0,0",
        "0,-0.1,0.7,blocked,0,-1.0,0,1",
        "0,0.7,,open,0,-1.0,0,1",
        "0,0.7,,blocked,0,0.5,0,0",
    ]


def test_cells_give_the_next_window(tmp_path):
    interface = Interface([WALL], [Actuator("force", [0])], Memory("window", 2))
    rows = records(Policy(torch.zeros(1, 6, dtype=torch.int64), interface), tmp_path)
    assert [row[-2] for row in rows if row[0] == "cell"] == ["1", "1", "1", "2", "2", "2"]


def test_no_field_can_become_a_formula(tmp_path):
    policy = POLICIES["awkward"]
    formulas = ["+a", "-a", "@a", "\t=a", "\r=a", " =a", "'=a"]
    sensors = [*policy.interface.sensors, *(Sensor(text, unit=text) for text in formulas)]
    policy = replace(policy, interface=replace(policy.interface, sensors=sensors))
    rows = records(policy, tmp_path)
    assert all(field[0].isalnum() or field[0] == "'" for row in rows for field in row if field)
    assert rebuild(rows).interface == policy.interface
