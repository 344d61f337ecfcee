"""What a peer's network costs on the ATmega328P, as plain C with its weights in flash."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.export import avr

Layers = Sequence[tuple[np.ndarray, np.ndarray]]  # weights, [outputs, inputs], and biases; ReLU between

HEADER = """
#include <avr/pgmspace.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#define POLICY_READINGS %(inputs)d
#define POLICY_COMMANDS 1
#define POLICY_FEATURES %(floats)d
typedef uint8_t policy_state;
static const uint8_t widths[] PROGMEM = {%(widths)s};
static const float weights[] PROGMEM = {%(weights)s};
static inline void policy_reset(policy_state *state) { *state = 0; }
static inline int policy_step(policy_state *state, const float *readings, float *commands) {
    float below[POLICY_FEATURES / 2], above[POLICY_FEATURES / 2];
    const float *weight = weights;
    memcpy(below, readings, 4 * POLICY_READINGS);
    for (uint8_t layer = 1; layer < sizeof widths; ++layer) {
        const uint8_t inputs = pgm_read_byte(widths + layer - 1), outputs = pgm_read_byte(widths + layer);
        for (uint8_t out = 0; out < outputs; ++out) {
            float sum = pgm_read_float(weight++);
            for (uint8_t in = 0; in < inputs; ++in) sum += pgm_read_float(weight++) * below[in];
            above[out] = sum < 0 && layer < sizeof widths - 1 ? 0 : sum;
        }
        memcpy(below, above, 4 * outputs);
    }
    commands[0] = below[0];
    return *state;
}
"""


def network_cost(layers: Layers) -> tuple[int, float | None]:
    """(flash bytes, cycles a step). Of one that does not fit, the weights' bytes and None."""
    numbers = np.concatenate([np.column_stack([bias, matrix]).ravel() for matrix, bias in layers])
    if 4 * len(numbers) > avr.FLASH_BYTES:
        return 4 * len(numbers), None
    widths = [layers[0][0].shape[1], *(len(bias) for _, bias in layers)]
    parts = {"widths": ",".join(map(str, widths)), "weights": ",".join(f"{x:.9e}f" for x in numbers)}
    header = HEADER % {"inputs": widths[0], "floats": 2 * max(widths), **parts}
    outputs = readings = np.random.default_rng(0).uniform(-1, 1, (10, widths[0]))
    with TemporaryDirectory() as folder:
        records = np.column_stack([np.zeros(10), readings]).astype("<f4")
        measured = avr.measure_header(header.encode(), records, Path(folder))
    for depth, (matrix, bias) in enumerate(layers):
        outputs = (outputs.clip(0) if depth else outputs) @ matrix.T + bias
    np.testing.assert_allclose(measured.commands[:, 0], outputs[:, 0], 1e-3, 1e-4)
    return measured.flash_bytes, float(np.median(measured.cycles))
