"""Compiles the workloads for an H100, present or not, and counts what a step launches."""

import os
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import timing
from benchmarks.device import cases
from jaxpf._jax.speed import switch

_NUM_DATASETS = 256
_LAUNCHES = ("Kernel", "Copy", "Memzero", "Memset")


class Thunk(NamedTuple):
    """One of XLA's units of work, or a loop's body or a branch, with those inside it."""

    kind: str
    inside: list

    def count(self, is_counted):
        """The longer branch of a conditional counts, and one turn of an inner loop."""
        counts = [thunk.count(is_counted) for thunk in self.inside]
        return is_counted(self.kind) + (max if self.kind == "Conditional" else sum)(counts or [0])


def parsed(text):
    """From XLA's dump, which shows by indents what lies in what. It drops the loops' tests."""
    stack = [(-1, Thunk("program", []))]
    for line in re.sub(r"\ncondition:\n(?: +\d+: .*\n)*", "\n", text).splitlines():
        if found := re.match(r"( *)(?:\d+: k(\w+)|(\w+):$)", line):
            depth, thunk = len(found[1]), Thunk(found[2] or found[3], [])
            while stack[-1][0] >= depth:
                stack.pop()
            stack[-1][1].inside.append(thunk)
            stack.append((depth, thunk))
    return stack[0][1]


def h100():
    """A GPU that is present, or else the description in the reference data."""
    if jax.default_backend() == "gpu":
        return jax.devices()[0]
    path = Path(os.environ.get("JAXPF_REFERENCE_DATA", "")) / "h100.txtpb"
    if not path.exists():
        raise SystemExit(
            "There is no GPU. Set JAXPF_REFERENCE_DATA to a folder that holds h100.txtpb, a copy "
            "of h100_sxm.txtpb from the repository openxla/xla."
        )
    options = {"platform": "cuda", "topology": "1x1x1", "target_config": path.read_text()}
    return topologies.get_topology_desc(**options).devices[0]


def compiled(entrant, device):
    """The thunks, and the bytes of working memory."""
    fn, args = entrant
    there = jax.NamedSharding(jax.sharding.Mesh([device], "x"), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), (*args, np.int32(0))
    )
    with tempfile.TemporaryDirectory() as folder:
        program = fn.lower(*shapes).compile({"xla_gpu_autotune_level": 0, "xla_dump_to": folder})
        (dump,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        return parsed(dump.read_text()), program.memory_analysis().temp_size_in_bytes


def counts(entrant, device, may_have_blocks):
    """For the loop over time, which is the longest. A backward pass may take it in blocks."""
    if entrant is None:
        return [""] * 5
    program, memory = compiled(entrant, device)

    def kernels(thunk):
        return thunk.count(lambda kind: any(word in kind for word in _LAUNCHES))

    def longest_body(thunk):
        bodies = [each.inside[0] for each in thunk.inside if each.kind == "While"]
        return max(bodies, key=kernels, default=Thunk("nothing", []))

    step = longest_body(program)
    # A block is filtered again in one loop, and then differentiated in another.
    if may_have_blocks and step.count("While".__eq__) == 2:
        step = longest_body(step)
    library = step.count(lambda kind: bool(re.search("CustomCall|Gemm|Cublas|Solve|Chol", kind)))
    graphs, inner = (step.count(kind.__eq__) for kind in ("CommandBuffer", "While"))
    return [kernels(step), graphs, inner, library, timing.short(memory / 1e6)]


def main(patterns):
    device, rows = h100(), []
    for case in cases.over(_NUM_DATASETS):
        if not patterns or any(re.search(pattern, str(case)) for pattern in patterns):
            ours = counts(case.ours(is_abstract=True), device, case.gradient)
            both = ours, counts(case.textbook(), device, False)
            rows.append(
                [case, *(f"{a} ({b})" if b != "" else a for a, b in zip(*both, strict=True))]
            )
            print(*rows[-1], sep=" | ", flush=True)
    if not patterns:
        header = ["workload", "kernels", "CUDA graphs", "inner loops", "library calls", "MB"]
        where = f"JAX {jax.__version__}, compiled for an H100"
        large = cases.Case("linear", 1024, gradient=True, length=1000).ours(is_abstract=True)
        text = (
            f"{timing.table(header, rows)}\n\nThe linear model's gradient over 1,024 datasets of "
            f"1,000 steps takes {timing.short(compiled(large, device)[1] / 1e9)} GB."
        )
        timing.publish("accelerators.md", "kernels", text, where)


if __name__ == "__main__":
    with switch.tuned_for("cuda"):
        main(sys.argv[1:])
