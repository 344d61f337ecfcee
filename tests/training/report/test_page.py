import json
import os
import shutil
import subprocess
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from math import nan

import numpy as np
import pytest
import torch

from mempi_torch.policy.captions import printable
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.simulation.contract import Shape
from mempi_torch.training.report.colours import entry_colours
from mempi_torch.training.report.page import write_report
from tests.deploy.export.cases import AWKWARD_TEXT, POLICIES, RANGE, TORQUE, random_policy

SUMMARY = {
    "env": "pendulum",
    "algo": "state_informed",
    "return": -144.25,
    "return_kind": "sampled",
    "train_seconds": 3.0,
    "simulator_steps": 4_000_000,
    "iterations": 3,
}
FRAMES = [[Shape([(0, 0), (x, 1)], 0.2, "red")] for x in range(3)]
SCRIPT = AWKWARD_TEXT[6]
CHROMIUM = [
    "chromium",
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(
        ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    ),  # root cannot use the sandbox
]


class Page(HTMLParser):
    """elements: (tag, attributes, the text that directly follows the opening tag)."""

    def __init__(self, html):
        super().__init__()
        self.html, self.elements = html, []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes), []))

    def handle_data(self, text):
        if self.elements:
            self.elements[-1][2].append(text)

    def texts(self, tag):
        return [texts[0] if texts else "" for name, _, texts in self.elements if name == tag]

    def lines(self):
        points = (attributes["points"] for tag, attributes, _ in self.elements if tag == "polyline")
        return [np.array([point.split(",") for point in line.split()], float) for line in points]

    @property
    def data(self):
        return json.loads(self.texts("script")[0])


def report(folder, policy=POLICIES["pendulum"], history=(), frames=None, **summary):
    write_report(folder / "report.html", policy, history, SUMMARY | summary, frames)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def entries(table):
    shape = [len(axis["captions"]) for axis in table["axes"]]
    return np.frombuffer(b64decode(table["entries"]), "<u2").reshape(shape)


@pytest.mark.parametrize("case", POLICIES)
def test_holds_the_whole_of_a_small_table(tmp_path, case):
    policy = replace(POLICIES[case], seen=POLICIES[case].table % 2 == 0)
    table = report(tmp_path, policy).data["table"]
    seen = np.unpackbits(np.frombuffer(b64decode(table["seen"]), np.uint8), count=policy.table.numel())
    assert entries(table).ravel().tolist() == policy.table.ravel().tolist()
    assert seen.tolist() == policy.seen.ravel().tolist()


def test_thins_a_large_table_and_keeps_each_entry_under_its_captions(tmp_path):
    policy = random_policy([Sensor.discrete("a", 600), Sensor.discrete("b", 200)], [TORQUE], stages=12)
    page = report(tmp_path, policy)
    table = page.data["table"]
    kept = [[int(caption) for caption in axis["captions"]] for axis in table["axes"]]
    np.testing.assert_array_equal(entries(table), policy.table.view(12, 600, 200).numpy()[np.ix_(*kept)])
    assert [(values[0], values[-1]) for values in kept] == [(0, 11), (0, 599), (0, 199)]
    assert len(page.html) < 1_500_000


def test_a_row_of_binary_sensors_fits_in_one_map(tmp_path):
    policy = random_policy([Sensor.discrete(name, 2) for name in "abcde"], [TORQUE], stationary=True)
    _, across, up = report(tmp_path, policy).data["table"]["axes"]
    assert (across["title"], up["title"], up["captions"][6]) == ("a, b", "c, d, e", "1, 1, 0")


def test_opens_on_a_slice_that_training_saw(tmp_path):
    policy = random_policy([Sensor.discrete(name, 9) for name in "abc"], [TORQUE], stationary=True)
    assert report(tmp_path, policy).data["table"]["position"] == [0, 0, 0, 4]
    policy = replace(policy, seen=torch.arange(729)[None] % 9 == 7)
    assert report(tmp_path, policy).data["table"]["position"] == [0, 0, 0, 7]


def test_draws_each_recorded_curve_to_scale(tmp_path):
    history = [
        {"iteration": 0, "return/greedy": -400.0, "return/estimated": nan},
        {"iteration": 1, "return/greedy": -100.0, "return/estimated": -300.0},
        {"iteration": 4, "return/greedy": -200.0, "coverage/state_actions": 0.5},
    ]
    bound, estimated, greedy = report(tmp_path, history=history, upper_bound=0.0).lines()
    shares = (greedy - greedy[0]) / (bound[1] - greedy[0])
    np.testing.assert_allclose(shares, [(0, 0), (0.25, 0.75), (1, 0.5)], atol=0.01)
    assert bound[0, 1] < greedy[0, 1] and len(estimated) == 1


@pytest.mark.parametrize("values", [[], [0.0], [-5.0], [7.0, 7.0], [1e9, 1e9 + 1e-6], [1e-300, 0.0], [1, 2]])
def test_only_a_history_that_changes_gets_a_chart(tmp_path, values):
    page = report(tmp_path, history=[{"iteration": k, "return/greedy": v} for k, v in enumerate(values)])
    changes = values in ([1e-300, 0.0], [1, 2])
    assert [len(line) for line in page.lines()] == [2] * changes and (
        "Learning curve" in page.html
    ) == changes
    assert all(((line > 0) & (line < 480)).all() for line in page.lines())


def test_the_verdict_comes_first_and_the_summary_has_no_raw_dicts(tmp_path):
    judged = {"held_return": -900.0, "random_return": -1200.0, "episode_length": 200, "lasting_share": 1.0}
    sound = report(tmp_path, **judged, warnings=[], roughness={"torque": 0.25})
    assert sound.texts("h2")[0] == "Verdict" and "nothing to warn of" in sound.html
    assert {"torque 0.25", "-900 for one command held, -1200 for random ones"} < set(sound.texts("td"))
    warned = report(tmp_path, **judged, warnings=[SCRIPT])
    assert warned.texts("p")[0] == SCRIPT and "nothing to warn of" not in warned.html


def test_optional_figures_appear_only_when_known(tmp_path):
    assert report(tmp_path, return_ci95=None, upper_bound=None, coverage=None).texts("b")[:2] == [
        "-144.25",
        "3.00 s",
    ]
    figures = report(tmp_path, return_ci95=4.5, upper_bound=-100.0, coverage=0.5).texts("b")
    assert {"-144.25 ± 4.5", "-100", "50.0%"} < set(figures)


def test_counts_coverage_by_stage(tmp_path):
    policy = replace(POLICIES["safe"], seen=torch.ones(3, 5).tril() > 0)
    page = report(tmp_path, policy)
    assert "Training saw 6 of 15 cells (40.0%)" in page.html
    assert (np.diff(page.lines()[0][:, 1]) < 0).tolist() == [True, True]


def test_animates_only_when_there_are_frames(tmp_path):
    assert report(tmp_path).data["episode"] is None
    episode = report(tmp_path, frames=FRAMES).data["episode"]
    assert (episode["frames"], episode["strokes"][0][2]) == ([[0], [1], [2]], "#ff0000")


def test_refers_to_nothing_outside_itself(tmp_path):
    page = report(tmp_path, frames=FRAMES)
    assert not any({"src", "href"} & set(attributes) for _, attributes, _ in page.elements)
    assert "://" not in page.html and "url(" not in page.html and "default-src 'none'" in page.html


@pytest.mark.parametrize("text", [*AWKWARD_TEXT, "\ud800"], ids=ascii)
def test_names_stay_text(tmp_path, text):
    def page_about(name):
        policy = random_policy([Sensor.discrete(name, [name, "z"])], [Actuator.discrete(name, [name])])
        return report(tmp_path, policy, env=name, algo=name, return_kind=name, **{f"{name}.": [name]})

    page, plain, shown = page_about(text), page_about("plain"), printable(text)
    assert [element[:2] for element in page.elements] == [element[:2] for element in plain.elements]
    assert page.texts("title") == [f"{shown}: mempi-torch report"]
    sensor, actuator = page.data["table"]["axes"][1], page.data["table"]["outputs"][0]
    assert sensor["title"] == sensor["captions"][0] == actuator["captions"][0] == shown
    assert actuator["title"] == printable(f"{text}_command")


# Acts as a reader would: moves the sliders, picks what to colour, and points at the top right cell.
READER = """<script>
for (const [id, value] of [["axis-0", 2], ["axis-3", 1], ["colour", 1], ["frame", 2]]) {
  byId(id).value = value;
  byId(id).dispatchEvent(new Event(id === "colour" ? "change" : "input"));
}
const box = byId("map").getBoundingClientRect();
const place = { clientX: box.left + 0.95 * box.width, clientY: box.top + 0.05 * box.height };
byId("map").dispatchEvent(new PointerEvent("pointermove", place));
const pen = byId("map").getContext("2d");
const pixel = pen.getImageData(1.9 * box.width, 0.1 * box.height, 1, 1).data.slice(0, 3);
const found = [byId("cell").textContent.split("\\n"), [...pixel], byId("step").textContent];
document.body.append(element("output", {}, JSON.stringify(found)));
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_shows_the_cell_that_the_reader_chooses(tmp_path):
    sensors = [Sensor.discrete(SCRIPT, 30), RANGE]
    policy = random_policy(sensors, [TORQUE], Memory("learned", 3), stages=4)
    page = report(tmp_path, policy, frames=FRAMES, env=SCRIPT)
    (tmp_path / "report.html").write_text(page.html.replace("</body>", READER), encoding="utf-8")
    command = [*CHROMIUM, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", tmp_path / "report.html"]
    shown = Page(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode())

    cell, pixel, step = json.loads(shown.texts("output")[0])
    torque, memory = divmod(int(policy.table.view(4, 30, 3, 3)[2, 28, 2, 1]), 3)
    assert cell[:4] == ["stage: 2", f"{SCRIPT}: 28", "range [m]: >= 0.7", "memory: 1"]
    assert cell[4:] == [f"→ torque [N m]: {TORQUE.values[torque]:g}", f"→ next memory: {memory}"]
    assert (pixel, step) == (entry_colours(policy.interface)[1][memory].tolist(), "step 2")
    assert shown.texts("title") == [f"{SCRIPT}: mempi-torch report"] and SCRIPT in shown.texts("option")
