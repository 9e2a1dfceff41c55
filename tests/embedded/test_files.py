"""The header, and the builds that must stop."""

import hashlib
import shutil
import subprocess
from pathlib import Path

import pytest

import cegis
from cegis.embedded import names
from tests.runtime.builders import load, made_up

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
PROGRAM = """#include <stdio.h>
#include "my filter.h"
#include "my filter.h"
int main(void) {
    static Arm_work work;
    const char *inputs[] = ARM_INPUT_NAMES;
    Arm_real x[ARM_STATES] = {0}, u[ARM_INPUTS] = {0}, memory[ARM_MEMORY] = {0};
    u[ARM_U_int] = 0.125;
    int status = Arm_step(&work, memory, x, u, u, ARM_TUBES);
    printf("%d %g %d", status == ARM_UNCHANGED, u[0], sizeof work == ARM_WORK_BYTES);
    printf(" %s %s %s %d", inputs[0], inputs[1], inputs[2], ARM_U_P_x);
    printf(" %s", ARM_CERTIFICATE_SHA256);
    return 0;
}
"""


@pytest.mark.parametrize("compiler", [["cc", "-std=c99"], ["c++", "-std=c++11", "-xc++"]])
def test_the_header_serves_c_and_cpp(compiler):
    if not shutil.which(compiler[0]):
        pytest.skip("There is no such compiler.")
    made_up("0.5*x + int + θ + P_x", {name: [-1, 1] for name in ("int", "θ", "P_x")})
    cegis.export("made_up.json", "my filter.c", prefix="Arm")
    Path("main.c").write_text(PROGRAM)
    subprocess.run(["cc", "-std=c99", *STRICT, "-c", "my filter.c", "-o", "f.o"], check=True)
    subprocess.run([*compiler, *STRICT, "main.c", "-xnone", "f.o", "-lm"], check=True)
    digest = hashlib.sha256(Path("made_up.json").read_bytes()).hexdigest()
    assert subprocess.check_output("./a.out").decode() == f"1 0.125 1 int θ P_x 2 {digest}"
    assert "ARM_DT" not in Path("my filter.h").read_text()


def test_names_that_c_cannot_spell_stay_apart():
    assert names.endings(["θ", "u03b8", "u03b8_"]) == ["u03b8__", "u03b8", "u03b8_"]
    assert names.prefixed("P_STATES P_step", "P_a") == "P_A_STATES P_a_step"


def test_flags_that_change_the_arithmetic_stop_the_build():
    cegis.export(load("cartpole"), "f.c")
    assert "#define CEGIS_DT (0.05)" in Path("f.h").read_text()
    for flag in ("-O2", "-ffast-math", "-Ofast", "-ffinite-math-only", "-freciprocal-math"):
        built = subprocess.run(["cc", flag, "-fsyntax-only", "f.c"], capture_output=True, text=True)
        assert ("-fno-fast-math" in built.stderr) == bool(built.returncode) == (flag != "-O2")


def test_files_that_are_not_ours_are_kept():
    certificate = made_up("0.5*x + u", {"u": [-1, 1]})
    for name in ("f.h", "f_test.c"):
        Path(name).write_text("/* mine */")
    with pytest.raises(cegis.InputError, match=r"f_test\.c: is not from cegis"):
        cegis.export(certificate, "f.c", self_test=True)
    with pytest.warns(UserWarning, match=r"f\.h is not from cegis"):
        cegis.export(certificate, "f.c")
    assert Path("f.h").read_text() == Path("f_test.c").read_text() == "/* mine */"
    subprocess.run(["cc", "-fsyntax-only", "f.c"], check=True)
