import shutil
import subprocess
from math import nan

import pytest

from mempi_torch.policy.storage import load_policy
from mempi_torch.training.report.colours import entry_colours
from mempi_torch.training.report.page import write_report
from mempi_torch.training.report.picture import MARGIN, PANEL, policy_image
from tests.deploy.export.trees import TREES
from tests.policy.test_learned import VERSION_2
from tests.training.report.test_page import CHROMIUM, SCRIPT, SUMMARY, Page


@pytest.mark.parametrize("case", TREES)
def test_every_table_has_a_report_and_a_picture(tmp_path, case):
    policy = TREES[case][0]
    summary = SUMMARY | {
        "return_by_cells": [[8, -150], [2, -400], [4, nan]],
        "sensor_importance": {"height": -1.0, SCRIPT: 20.0},
    }
    history = [{"iteration": k, "return/guide": -k} for k in range(3)]
    write_report(tmp_path / "report.html", policy, history, summary, None)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert [len(line) for line in page.lines()] == [3, 2]
    assert page.texts("th")[:2] == [SCRIPT, "height"] and len(page.texts("script")) == 2
    assert len(policy_image(policy)) > PANEL * len(policy.interface.actuators)


def test_the_picture_has_the_first_sensor_across_and_the_second_up():
    policy = load_policy(VERSION_2)
    panel = policy_image(policy)[MARGIN : MARGIN + PANEL, MARGIN : MARGIN + PANEL]
    corners = panel[[-1, PANEL // 2, 0], [0, -1, -1]]
    assert corners.tolist() == entry_colours(policy.interface)[0][[2, 1, 0]].tolist()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_browser_reads_out_the_command_under_the_pointer(tmp_path):
    path = tmp_path / "report.html"
    write_report(path, load_policy(VERSION_2), [], SUMMARY, None)
    point = """<script>
    const box = byId("map").getBoundingClientRect(), plot = browser.plot;
    const clientX = box.left + plot.left + plot.width - 1.5, clientY = box.top + plot.top + plot.height / 2;
    byId("map").onpointermove({ clientX, clientY });
    </script>"""
    path.write_text(path.read_text(encoding="utf-8") + point, encoding="utf-8")
    command = [*CHROMIUM, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", path.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "height [m]: 2\nclimb [m]: 0\n→ thrust [N]: 1\n→ lamp: on" in shown
