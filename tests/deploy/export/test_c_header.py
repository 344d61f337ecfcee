import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.declarations.sensors import Sensor
from tests.deploy.export.cases import (
    AWKWARD_TEXT,
    POLICIES,
    TORQUE,
    as_float32,
    as_numbers,
    episodes,
    random_policy,
    reference,
)

pytestmark = pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("g++")), reason="needs gcc and g++")

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion"]
C99, CPP = ["gcc", "-std=c99"], ["g++", "-x", "c++", "-std=c++11"]
NATIVE = ["-march=native"] if platform.machine() == "x86_64" else []  # other processors have FMA anyway
BUILDS = {
    "sanitized": [*C99, "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"],
    "fast math": [*CPP, "-O2", "-ffinite-math-only", "-freciprocal-math", "-ffp-contract=fast", *NATIVE],
}
# A record in is a reset flag and the readings; a record out is the commands and the status.
RUNNER = """
#include "{name}.h"
#include "{name}.h"
static int run_{name}(void) {{
    {name}_state state;
    float in[1 + {NAME}_READINGS], out[{NAME}_COMMANDS + 1];
    {name}_reset(&state);
    while (fread(in, sizeof in, 1, stdin) == 1) {{
        {name}_status status;
        if (in[0] > 0.0f) {name}_reset(&state);
        status = {name}_step(&state, in + 1, out);
        if (status != ({name}_status)state.status) return 1;
        out[{NAME}_COMMANDS] = (float)status;
        fwrite(out, sizeof out, 1, stdout);
    }}
    return 0;
}}
"""


def build(folder: Path, compiler: list[str], **sources: str) -> Path:
    for name, source in sources.items():
        (folder / f"{name}.c").write_text(source)
    command = [*compiler, *STRICT, *(f"{name}.c" for name in sources), "-o", "program"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return folder / "program"


def output(*command, stdin: bytes = b"") -> bytes:
    # Nothing here allocates, and the leak checker cannot run in every container.
    environment = {"ASAN_OPTIONS": "detect_leaks=0"}
    result = subprocess.run(command, input=stdin, capture_output=True, env=environment)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


@pytest.fixture(scope="module", params=BUILDS)
def all_policies_in_one_program(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    source, dispatch = "#include <stdio.h>\n", ""
    for name, policy in POLICIES.items():
        export_policy(policy, "c", folder, name)
        source += RUNNER.format(name=name, NAME=name.upper())
        dispatch += f'if (argc == 2 && !strcmp(argv[1], "{name}")) return run_{name}();\n'
    source += f"int main(int argc, char **argv) {{\n{dispatch}return 2;\n}}\n"
    return build(folder, BUILDS[request.param], main=source)


@pytest.mark.parametrize("case", POLICIES)
def test_agrees_with_the_reference(all_policies_in_one_program, case):
    records = [[step == 0, *readings] for episode in episodes(case) for step, readings in enumerate(episode)]
    written = output(all_policies_in_one_program, case, stdin=as_float32(records).tobytes())
    expected = as_numbers(POLICIES[case], reference(case))
    np.testing.assert_array_equal(np.frombuffer(written, np.float32).reshape(expected.shape), expected)


def test_two_files_share_one_header_and_one_state(tmp_path):
    export_policy(POLICIES["safe"], "c", tmp_path)
    other = """#include "policy.h"
    void advance(policy_state *s) { float in[1] = {0}, out[1]; policy_step(s, in, out); }
    """
    main = """#include <stdio.h>
    #include "policy.h"
    void advance(policy_state *s);
    int main(void) {
        static policy_state state;
        float in[1] = {0}, out[1];
        long k, running = 0;
        advance(&state);
        for (k = 0; k < 70000; ++k) running += policy_step(&state, in, out) != POLICY_FINISHED;
        printf("%ld", running);
        return 0;
    }
    """
    assert output(build(tmp_path, C99, main=main, other=other)) == b"2"


def test_different_policies_with_one_name_do_not_compile_together(tmp_path):
    export_policy(POLICIES["safe"], "c", tmp_path / "a")
    export_policy(POLICIES["hold"], "c", tmp_path / "b")
    source = '#include "a/policy.h"\n#include "b/policy.h"\nint main(void) { return 0; }\n'
    with pytest.raises(AssertionError, match="redefin"):
        build(tmp_path, C99, main=source)


def test_names_units_and_labels_reach_the_program_as_text(tmp_path):
    export_policy(POLICIES["awkward"], "c", tmp_path)
    export_policy(POLICIES["hold"], "c", tmp_path, "car")
    main = """#include <stdio.h>
    #include "policy.h"
    #include "car.h"
    int main(void) {
        const char *texts[4][POLICY_READINGS] = {
            POLICY_READING_NAMES, POLICY_READING_UNITS, POLICY_COMMAND_NAMES, POLICY_COMMAND_UNITS};
        int list, k;
        for (list = 0; list < 4; ++list) for (k = 0; k < POLICY_READINGS; ++k) printf("%s|", texts[list][k]);
        printf("%d %d %d %d %d|", POLICY_READING_TEMPERATURE_C, POLICY_READING_A_B, POLICY_READING_A_B_2,
               POLICY_READING_NAMES_2, POLICY_COMMAND_LABEL_IS_1_1);
        printf("%d %d %g", CAR_COMMAND_MOVE, CAR_COMMAND_MOVE_IS_LEFT, (double)CAR_READING_GEAR_IS_REVERSE);
        return 0;
    }
    """
    fields = output(build(tmp_path, C99, main=main)).decode().split("|")
    assert fields == [*AWKWARD_TEXT, "label", *AWKWARD_TEXT, ""] * 2 + ["8 9 10 12 7", "1 -1 -1.5"]


def test_names_outside_ascii_get_constants_that_spell_them_beside_their_plain_ones(tmp_path):
    sensors = [Sensor("ось"), Sensor("θ1"), Sensor("角"), Sensor.discrete("theta 1", ["да", "нет"])]
    folder = export_policy(random_policy(sensors, [TORQUE]), "arduino", tmp_path, period=0.1)
    spelled = {"O_ES_SOFT_SIGN": 0, "THETA_1_2": 1, "89D2": 2, "THETA_1_IS_EN_IE_TE": 1}
    plain = {"X": 0, "1": 1, "X_2": 2, "THETA_1": 3, "THETA_1_IS_X_2": 1}
    is_wrong = " || ".join(f"POLICY_READING_{name} != {k}" for name, k in (spelled | plain).items())
    output(build(folder, C99, main=f'#include "policy.h"\nint main(void) {{ return {is_wrong}; }}\n'))
    own = (folder / "policy.ino").read_text(encoding="utf-8")
    assert 'readings[POLICY_READING_O_ES_SOFT_SIGN] = NAN;  // "ось"' in own


@pytest.mark.parametrize(
    ("case", "table_bytes", "state_bytes"),
    [("pendulum", 144, 1), ("hold", 2 * 9, 2), ("columns_256", 256, 1), ("entries_2000", 2 * 257, 1)],
)
def test_stores_distinct_rows_in_the_smallest_type(tmp_path, case, table_bytes, state_bytes):
    export_policy(POLICIES[case], "c", tmp_path)
    main = """#include <stdio.h>
    #include "policy.h"
    int main(void) { printf("%zu %zu", sizeof policy_table, sizeof(policy_state)); return 0; }
    """
    assert output(build(tmp_path, C99, main=main)).decode() == f"{table_bytes} {state_bytes}"
