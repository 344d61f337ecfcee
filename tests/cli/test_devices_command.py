import pytest
import torch

from mempi_torch.cli import devices

SMALL = {"tiny": ("env=tiger horizon=3", {"algo": "model_based", "options": {"effort": 0}})}


@pytest.fixture(autouse=True)
def without_warp(monkeypatch):
    """It would compile for a minute. benchmarks/speed/robot_engines.py runs it."""
    monkeypatch.setattr(devices, "find_spec", lambda _: None)


@pytest.fixture
def second_device(monkeypatch):
    """The CPU under another name, whose summary passes through a given function."""
    monkeypatch.setattr(devices, "CASES", SMALL)
    monkeypatch.setattr(devices, "resolve_device", lambda *_, **__: torch.device("cpu", 1))
    real = devices._trained

    def install(change):
        def trained(case, device):
            return (change if device.index else dict)(real(case, torch.device("cpu")))

        monkeypatch.setattr(devices, "_trained", trained)

    return install


def test_each_case_names_settings_that_exist():
    for words, _ in devices.CASES.values():
        assert devices.composed(words.split()).env._target_


def test_it_names_the_versions_and_times_the_cpu(mempi, monkeypatch):
    monkeypatch.setattr(devices, "CASES", SMALL)
    done = mempi("devices", "--device", "cpu")
    assert done.returncode == 0 and torch.__version__ in done.stdout and "only the CPU runs" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("| tiny | cpu | ")


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        (dict, "ok"),
        (lambda summary: summary | {"return": summary["return"] * 1.001}, "FAILED: not the CPU's return"),
        (lambda summary: summary | {"export_agrees": False}, "FAILED: the export does not earn this return"),
        (lambda summary: 1 / 0, "FAILED: ZeroDivisionError: division by zero"),
    ],
)
def test_a_second_device_is_held_to_the_cpu(mempi, second_device, change, verdict):
    second_device(change)
    done = mempi("devices")
    assert done.stdout.endswith(f"| {verdict} |\n") and done.returncode == (verdict != "ok")


@pytest.mark.parametrize(("difference", "code"), [(1e-5, 0), (0.1, 1), (float("nan"), 1)])
def test_warp_is_held_to_plain_mujoco(mempi, monkeypatch, difference, code):
    from mempi_torch.envs.robots import agreement

    monkeypatch.setattr(devices, "CASES", {})
    monkeypatch.setattr(devices, "find_spec", lambda _: True)
    monkeypatch.setattr(agreement, "compare_engines", lambda *_: agreement.Agreement(difference, 1, 1))
    done = mempi("devices", "--device", "cpu")
    assert done.returncode == code and ("FAILED" in done.stdout) == bool(code)


def test_a_gpu_that_is_not_there_is_refused(refusal):
    assert "CUDA GPUs" in refusal("devices", "--device", "cuda:99")
