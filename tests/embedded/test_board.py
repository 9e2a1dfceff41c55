"""The self-test, on this machine and on an emulated Cortex-M4F, and the sanitisers."""

import re
import subprocess
from pathlib import Path

import pytest

import cegis
from tests.embedded import emulator
from tests.runtime.builders import load, made_up

SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
FUZZ = Path(__file__).parent / "fuzz.c"


def ran(*arguments):
    subprocess.run(["cc", "-std=c99", "-I.", *arguments, "-lm"], check=True)
    return subprocess.run(
        "./a.out", capture_output=True, text=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )


@pytest.fixture(scope="module")
def cartpole(tmp_path_factory):
    """The folder of an export in float32, from what `cegis run cartpole` certified."""
    folder, stored = tmp_path_factory.mktemp("cartpole"), Path(__file__).parent / "cartpole.json"
    cegis.export(stored, folder / "safety.c", prefix="safety", float32=True, self_test=True)
    return folder


@pytest.mark.skipif(not emulator.IS_INSTALLED, reason="There is no ARM compiler, or no qemu.")
def test_a_backup_passes_its_self_test_on_a_small_cortex_with_no_double(cartpole):
    program = emulator.linked("safety.c", "safety_test.c", folder=cartpole)
    symbols = subprocess.check_output(["arm-none-eabi-nm", program], text=True)
    assert "sinf" in symbols and not re.search(r"__aeabi_(d|\w+2d)|df3", symbols)
    assert not re.search(r"\bdouble\b", (cartpole / "safety.c").read_text())
    result = emulator.ran(program)
    assert (result.returncode, result.stdout) == (0, "The self-test passed.\n")
    calls = re.search(r"safety_calls\[\].*?};", (cartpole / "safety_test.c").read_text(), re.S)[0]
    assert set(re.findall(r"(\d)\.0f}", calls)) == set("0123")


def test_the_self_test_fails_for_each_fault_of_a_target():
    cegis.export(made_up("0.5*x + u + 0.1*sin(x)", {"u": [-1, 1]}), "f.c", self_test=True)
    assert ran("-Wall", "-Wextra", "-Werror", "-pedantic", "f.c", "f_test.c").returncode == 0
    faults = {
        "sin": "double sin(double x) { return 2 * tan(x / 2) / (1 + pow(tan(x / 2), 2)) + 1e-14; }",
        "rounding of +": "__attribute__((constructor)) void up(void) { fesetround(FE_UPWARD); }",
    }
    for check, text in faults.items():
        Path("fault.c").write_text(f"#include <fenv.h>\n#include <math.h>\n{text}\n")
        result = ran("f.c", "f_test.c", "fault.c")
        assert result.returncode == 1 and f"failed: {check}, row" in result.stdout
    cegis.export(made_up("0.9*x + 2*u", {"u": [-1, 1]}), "other.c")
    assert "failed: input" in ran("other.c", "f_test.c").stdout


def test_the_self_test_tries_every_function_that_is_called_and_needs_no_input():
    waves = "tan(x/4) + asin(x/4) + atan(x) + tanh(x) + exp(x) + log(9 + x) + (9 + x)**1.5 + cos(x)"
    certificate = made_up(f"0.5*x + u + 0.001*({waves} + sqrt(9 + x) + floor(x))", {"u": [-1, 1]})
    cegis.export(certificate, "f.c", self_test=True)
    tried = set(re.findall(r'{"(\w+)", ', Path("f_test.c").read_text()))
    assert tried >= {"tan", "asin", "atan", "tanh", "exp", "log", "pow", "cos", "sqrt", "floor"}
    assert ran("f.c", "f_test.c").stdout == "The self-test passed.\n"
    cegis.export(made_up("0.5*x", {}), "f.c", self_test=True, float32=True)
    assert ran("-Wall", "-Wextra", "-Werror", "f.c", "f_test.c").returncode == 0


def assert_sound_in_memory(source):
    """Apart, each array has guards round it. Together, they must give the same bits."""
    assert "for (;;)" not in Path(source).read_text()
    flags = [*SANITISED, f"-I{Path(source).parent}", FUZZ, source]
    apart, together = ran("-DSAFETY_SEPARATE_ARRAYS", *flags), ran(*flags[2:])
    assert apart.returncode == 0, apart.stderr
    assert apart.stdout == together.stdout
    assert {line[0] for line in apart.stdout.splitlines()} >= {"0", "1", "3"}


def test_a_backup_in_float32_under_the_sanitisers(cartpole):
    assert_sound_in_memory(cartpole / "safety.c")


@pytest.mark.parametrize("name", ["shared_supply", "pendulum_gusts"])
def test_filters_in_doubles_under_the_sanitisers(name):
    cegis.export(load(name), "safety.c", prefix="safety")
    assert_sound_in_memory("safety.c")
