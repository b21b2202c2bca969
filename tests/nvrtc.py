"""NVIDIA's run-time compiler, which needs no driver. Run this file for each kernel's registers."""

import ctypes
import re
from importlib import import_module
from pathlib import Path

from spinprint.solvers.walk import gpu

KERNELS = re.findall(r"X\((\w+)\)", (gpu.KERNEL_FOLDER / "geometries.h").read_text())


def compile_for_device(source, architecture="sm_80"):
    """Registers and memory of each entry point, from the assembler's own report."""
    folder = Path(next(iter(import_module("nvidia.cuda_nvrtc").__path__)), "lib")
    ctypes.CDLL(str(min(folder.glob("libnvrtc-builtins.so*"))), ctypes.RTLD_GLOBAL)
    nvrtc = ctypes.CDLL(str(min(folder.glob("libnvrtc.so*"))))
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"walk.cu", 0, None, None)
    # CuPy adds -ftz=true to every compilation.
    options = [
        b"--std=c++17",
        b"-ftz=true",
        f"-arch={architecture}".encode(),
        b"--ptxas-options=-v",
    ]
    failed = nvrtc.nvrtcCompileProgram(program, 4, (ctypes.c_char_p * 4)(*options))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    text = log.value.decode()
    assert not failed, text
    pattern = (
        r"function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill.*?Used (\d+) registers"
    )
    return {
        name: {"registers": int(used), "stack_bytes": int(stack), "spilled_bytes": int(spilled)}
        for name, stack, spilled, used in re.findall(pattern, text, re.DOTALL)
    }


if __name__ == "__main__":
    for kernel in KERNELS:
        for active in (False, True):
            print(
                kernel,
                "active" if active else "plain",
                compile_for_device(gpu.source(kernel, active)),
            )
