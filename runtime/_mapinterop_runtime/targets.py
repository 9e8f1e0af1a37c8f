"""What object code is made for: a system, an architecture, and a level of its instruction set."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from _mapinterop_runtime.errors import SettingError

LEVEL_VARIABLE = "MAPINTEROP_CPU_LEVEL"

# The x86-64 psABI's levels, each with the features that it adds to the one before, by LLVM's names.
X86_LEVELS = {
    "x86-64": (),
    "x86-64-v2": ("cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"),
    "x86-64-v3": ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"),
    "x86-64-v4": ("avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"),
}

# LLVM's loader reads ELF on Windows too.
_TRIPLES = {"linux": "{}-unknown-linux-gnu", "darwin": "{}-apple-darwin", "win32": "{}-pc-windows-msvc-elf"}


class Target(NamedTuple):
    """A system, as in `sys.platform`, and an x86-64 level or another architecture, such as "aarch64"."""

    system: str
    level: str

    def __str__(self) -> str:
        return f"{self.system}-{self.level}"

    @property
    def is_x86(self) -> bool:
        return self.level in X86_LEVELS

    @property
    def vector_bits(self) -> int:
        return {"x86-64-v4": 512, "x86-64-v3": 256}.get(self.level, 128)

    def machine(self) -> Any:
        """Make LLVM's target machine, which is the same whichever system asks for it.

        Code that is loaded into memory may land anywhere, so it needs the large code model, as numba's does.
        """
        from llvmlite import binding

        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        architecture = "x86_64" if self.is_x86 else self.level
        known = _TRIPLES.get(self.system)
        triple = known.format(architecture) if known else binding.get_process_triple()
        if self.is_x86:
            relocation = "static"
        elif architecture.startswith("powerpc"):
            relocation = "pic"
        else:
            relocation = "default"
        return binding.Target.from_triple(triple).create_target_machine(
            cpu=self.level if self.is_x86 else "",
            opt=3,
            reloc=relocation,
            codemodel="large" if known else "jitdefault",
            jit=True,
        )


def levels_with(features: Mapping[str, bool]) -> list[str]:
    """List the x86-64 levels whose every instruction a CPU with these features has, the best first."""
    levels: list[str] = []
    for level, added in X86_LEVELS.items():
        if not all(features.get(feature) for feature in added):
            break
        levels.insert(0, level)
    return levels


@cache
def _host_levels() -> list[str]:
    from llvmlite import binding

    architecture = binding.get_process_triple().partition("-")[0]
    if architecture != "x86_64":
        return ["aarch64" if architecture == "arm64" else architecture]
    try:
        # LLVM reports AVX and AVX-512 only if the operating system saves their registers.
        return levels_with(binding.get_host_cpu_features())
    except RuntimeError:
        return levels_with({})


def host_targets() -> list[Target]:
    """List the targets whose code may run here, the best first."""
    levels = _host_levels()
    if highest := os.environ.get(LEVEL_VARIABLE):
        if highest not in levels:
            raise SettingError(f"{LEVEL_VARIABLE} is {highest!r}; unset it, or choose from {', '.join(levels)}")
        levels = levels[levels.index(highest) :]
    return [Target(sys.platform, level) for level in levels]


def targets_named(names: list[str]) -> list[Target]:
    """Find the targets with these names, which this CPU need not be able to run.

    A name is "native" for this CPU's best level, another level of its architecture such as "x86-64-v3", or a system
    and a level such as "darwin-aarch64".
    """
    best = host_targets()[0]
    own_levels = X86_LEVELS if best.is_x86 else [best.level]
    own = {"native": best} | {level: Target(sys.platform, level) for level in own_levels}
    anywhere = [Target(system, level) for system in _TRIPLES for level in (*X86_LEVELS, "aarch64")]
    known = own | {str(target): target for target in anywhere}
    for name in names:
        if name not in known:
            raise SettingError(
                f"there is no level {name!r} on this architecture; choose from {', '.join(own)}, "
                "or name another system's, as in darwin-aarch64"
            )
    return list(dict.fromkeys(known[name] for name in names))
