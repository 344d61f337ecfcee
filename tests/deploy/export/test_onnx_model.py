import json

import numpy as np
import pytest

from mempi_torch.deploy.export.writing import export_policy
from tests.deploy.export.cases import AWKWARD_TEXT, POLICIES, as_float32, as_numbers, episodes, reference

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")


def session_for(case, folder):
    path = export_policy(POLICIES[case], "onnx", folder)
    onnx.checker.check_model(path, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


@pytest.mark.parametrize("case", POLICIES)
def test_agrees_with_the_reference_on_all_episodes_in_one_batch(tmp_path, case):
    session = session_for(case, tmp_path)
    sequences = [as_float32(episode) for episode in episodes(case)]
    lengths = np.array([len(sequence) for sequence in sequences])
    state = {
        "stage": np.zeros(len(sequences), np.int64),
        "memory": np.zeros(len(sequences), np.int64),
        "history": np.zeros((len(sequences), session.get_inputs()[3].shape[1]), np.float32),
    }
    results = [[] for _ in sequences]
    for step in range(lengths.max()):
        live = np.flatnonzero(lengths > step)
        inputs = {name: values[live] for name, values in state.items()}
        inputs["readings"] = np.stack([sequences[k][step] for k in live])
        commands, status, *following = session.run(
            ["commands", "status", *(f"next_{s}" for s in state)], inputs
        )
        for values, new in zip(state.values(), following, strict=True):
            values[live] = new
        for k, row in zip(live, np.column_stack([commands, status]), strict=True):
            results[k].append(row)
    np.testing.assert_array_equal(np.concatenate(results), as_numbers(POLICIES[case], reference(case)))


def test_metadata_hold_names_units_and_labels_as_text(tmp_path):
    metadata = session_for("awkward", tmp_path).get_modelmeta().custom_metadata_map
    expected = [{"name": text, "unit": text} for text in AWKWARD_TEXT] + [{"name": "label", "unit": ""}]
    assert json.loads(metadata["readings"]) == json.loads(metadata["commands"]) == expected
    assert json.loads(metadata["actuators"])[-1]["labels"] == AWKWARD_TEXT
