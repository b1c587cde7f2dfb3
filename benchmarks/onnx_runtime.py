"""What our own runtime for the networks gains: the whole `extract` command with it, and with ONNX Runtime in its place.

It needs `pip install onnx onnxruntime`. The runtime is worth keeping while the command is over 15% slower without it.
"""

import argparse
import sys
import tempfile
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np
from measure import extraction, heading, measure, row

from dtmgrid.engines.crf.model import shipped_model
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.network.layers import INPUT_STEP

NETWORKS = ("overview", "wide", "middle", "raster", "cloud", "last")


def exported(network: UNet) -> bytes:
    """For images whose sides are multiples of its coarsest cell, which needs no padding or cropping inside it."""
    from onnx import TensorProto, helper, numpy_helper

    nodes, constants, skipped = [], [], []

    def node(kind: str, *inputs: str | np.ndarray, **attributes: object) -> str:
        names = [one if isinstance(one, str) else f"constant{len(nodes)}.{i}" for i, one in enumerate(inputs)]
        arrays = ((one, name) for one, name in zip(inputs, names, strict=True) if not isinstance(one, str))
        constants.extend(numpy_helper.from_array(np.ascontiguousarray(one), name) for one, name in arrays)
        nodes.append(helper.make_node(kind, names, [f"image{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def kernel(matrix: np.ndarray, side: int) -> np.ndarray:
        return matrix.reshape(side, side, -1, matrix.shape[1]).transpose(3, 2, 0, 1)

    image = "inputs"
    for kind, (matrix, *more) in network.layers:
        if kind == "mix":
            image = node("Conv", image, kernel(matrix * (INPUT_STEP if image == "inputs" else 1), 1))
        elif kind == "block":
            hidden = node("Relu", node("Conv", image, kernel(matrix, 3), more[0], pads=[1] * 4))
            image = node("Add", image, node("Conv", hidden, kernel(more[1], 1)))
        elif kind == "down":
            skipped.append(image)
            image = node("Conv", image, kernel(matrix, 2), strides=[2, 2])
        else:
            image = node(
                "Add", skipped.pop(), node("DepthToSpace", node("Conv", image, kernel(matrix, 1)), blocksize=2)
            )
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, depth, None, None])]
        for name, depth in (("inputs", network.inputs), (image, network.outputs(network.inputs)))
    ]
    graph = helper.make_graph(nodes, "unet", *ends, constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9).SerializeToString()


def use_onnx_runtime(folder: Path) -> None:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # dask's threads share out the chunks.

    @cache
    def session(network: UNet) -> onnxruntime.InferenceSession:
        name = next(name for name in NETWORKS if getattr(shipped_model().networks, name) is network)
        return onnxruntime.InferenceSession(folder / f"{name}.onnx", options)

    def output(network: UNet, write_inputs, rows: int, cols: int) -> np.ndarray:
        write_inputs(inputs := np.empty((rows, network.inputs, cols), np.int16))
        block = network.smallest_side // 2
        padded = np.zeros((1, network.inputs, rows + -rows % block, cols + -cols % block), np.float32)
        padded[0, :, :rows, :cols] = inputs.swapaxes(0, 1)
        return np.ascontiguousarray(session(network).run(None, {"inputs": padded})[0][0, :, :rows, :cols])

    UNet.output = output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    heading("Input", "Ours, s", "Peak MiB", "ONNX Runtime, s", "Peak MiB", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name in NETWORKS:
            Path(folder, f"{name}.onnx").write_bytes(exported(getattr(shipped_model().networks, name)))
        for source in options.inputs:
            ours = extraction("crf", source, Path(folder, "dtm.tif"))
            theirs = [sys.executable, __file__, "--from", folder, *ours[3:]]
            turns = [[measure(command)[:2] for command in (ours, theirs)] for _ in range(options.repeats)]
            costs = [median(values) for values in np.reshape(turns, (-1, 4)).T.tolist()]
            row(source.name, *costs, costs[2] / costs[0])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--from"]:
        from dtmgrid.cli import main as command

        use_onnx_runtime(Path(sys.argv[2]))
        command(sys.argv[3:])
    main()
