"""Builds programs for a Cortex-M4F with 128 KB of flash and 32 KB of RAM, and runs them in qemu."""

import shutil
import subprocess
from pathlib import Path

FILES = Path(__file__).parent / "cortex"
IS_INSTALLED = all(map(shutil.which, ["arm-none-eabi-gcc", "qemu-system-arm"]))
GCC = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
GCC += ["-Wall", "-Wextra", "-Werror", "-Wdouble-promotion", "-ffunction-sections", "-I."]
LINK = ["--specs=nano.specs", "--specs=rdimon.specs", "-nostartfiles", "-Wl,--gc-sections"]
LINK += ["-Wl,--defsym=flash_bytes=128K,--defsym=ram_bytes=32K", "-T", FILES / "board.ld"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-nodefaults", "-display", "none", "-nic", "none"]
QEMU += ["-semihosting", "-icount", "shift=0"]


def linked(*files, folder="."):
    command = [*GCC, *LINK, FILES / "start.c", *files, "-lm", "-o", "program.elf"]
    subprocess.run(command, cwd=folder, check=True)
    return Path(folder, "program.elf").absolute()


def ran(program):
    command = [*QEMU, "-kernel", program]
    return subprocess.run(
        command, cwd=program.parent, capture_output=True, text=True, timeout=1800, check=False
    )
