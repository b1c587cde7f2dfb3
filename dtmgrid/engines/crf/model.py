"""What the CRF engine has learned, and its file: a zip of `.npy` arrays and a JSON header."""

import io
import json
import math
import zipfile
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np

from dtmgrid.engines.base import Preset, Scene
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.default.inputs import INPUTS
from dtmgrid.engines.crf.network import WEIGHTS_PER_LAYER, NetworkLayer, UNet
from dtmgrid.errors import InputError
from dtmgrid.kernels.jit.matmul import LANES
from dtmgrid.kernels.trees import MAX_DEPTH
from dtmgrid.storage.locating import on_disk

InputKind = Literal["cloud", "dsm", "stereo"]


def kind_of(scene: Scene) -> InputKind:
    return "stereo" if scene.source == "stereo" else "cloud" if scene.from_points else "dsm"


@dataclass(frozen=True)
class Networks:
    """The default preset's E-steps."""

    overview: UNet
    raster: UNet
    cloud: UNet
    """The working grid has one for each kind of input."""
    last: UNet | None = None
    """The last step's, from format 4 on."""
    wide: UNet | None = None
    middle: UNet | None = None
    """For the rounds on cells twice as wide as the overview's, and for the overview's after them."""
    fine: UNet | None = None
    fine_last: UNet | None = None
    """For a drone's cells: the round's below the working grid, and the last step's."""
    bound_scale: float = 1.0
    bound_powers: tuple[float, ...] = (0.32, 0.5, 0.32)
    """The calibration, by which the bound holds its share of errors in places that training didn't see: a factor, and
    the powers of `bound_terms`. These are the powers of every model of format 3."""
    version: int = 4
    """The format that says what their inputs and outputs mean."""

    @property
    def is_pyramid(self) -> bool:
        """Otherwise they were trained for the overview and the working grid alone, and keep to those."""
        return self.last is not None

    def by_name(self) -> dict[str, UNet]:
        return {name: network for name, network in vars(self).items() if isinstance(network, UNet)}

    def named(self, name: str) -> UNet:
        """That network, or its stand-in."""
        return cast(UNet, getattr(self, name) or getattr(self, STAND_INS[name]))


@dataclass(frozen=True, eq=False)
class Model:
    """`dtmgrid.train` makes one."""

    preset: Preset
    networks: Networks | None = None
    """The paper preset has none, and nor has format 1."""
    points: tuple[Classifier, ...] = ()
    """The rule from surface to point labels, if it saw clouds."""
    rounds: tuple[Classifier, ...] = ()
    """The label field. In format 1, the default preset's is followed by a learned E-step for each round."""
    overview: tuple[Classifier, ...] = ()
    """In format 1, the same on the overview."""
    doubt: tuple[Classifier, ...] = ()
    """In format 1, for the overview and the working grid, the last round again with objects weighted by their harm."""
    notes: dict[str, Any] = field(default_factory=dict)


STAND_INS = {"wide": "overview", "middle": "overview", "fine": "raster", "fine_last": "last"}
"""For a network that a model may lack, the one that serves then. It takes the same inputs."""

FORMAT = "dtmgrid-crf"
FORMAT_VERSION = 4
SHIPPED = Path(__file__).with_name("models")

_PARTS = ("overview", "rounds", "doubt", "points")
_ARRAYS = ("tests", "thresholds", "leaves")
_LARGEST_MEMBER = 2**26  # Bytes. Far more than a model needs, and little enough to read if a damaged file claims it.


def save_model(model: Model, path: str | PathLike[str]) -> None:
    """Equal models give equal bytes. Weights hardly compress, and load faster as they are."""
    version = model.networks.version if model.networks else 2  # Trees alone need nothing of later formats.
    header: dict[str, Any] = {"format": FORMAT, "version": version, "preset": model.preset, "notes": model.notes}
    arrays: dict[str, np.ndarray] = {}
    for part in _PARTS:
        header[part] = [{"features": c.features, "gain": c.gain, "offset": c.offset} for c in getattr(model, part)]
        for number, classifier in enumerate(getattr(model, part)):
            arrays |= {f"{part}/{number}/{name}": getattr(classifier, name) for name in _ARRAYS}
    if model.networks is not None:
        header["networks"] = {"bound_scale": model.networks.bound_scale, "bound_powers": model.networks.bound_powers}
        for name, network in model.networks.by_name().items():
            header["networks"][name] = [layer.kind for layer in network.layers]
            arrays |= {f"networks/{name}/{i}": array.astype(np.float16) for i, array in enumerate(network.weights())}
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file, refusing one that is damaged or newer than this release."""
    if not (file := on_disk(path)).is_file():
        raise InputError(f"{path}: no such model file: check the path, or make one with `dtmgrid train`")
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(_bytes(archive, "header.json"))
            if header["format"] != FORMAT:
                raise ValueError
            if header["version"] <= FORMAT_VERSION:
                return _read(archive, header)
    except Exception:  # Between them, zipfile, its codecs, json and numpy raise a dozen kinds for damaged bytes.
        raise InputError(f"{path} is damaged or not a dtmgrid model: copy it again, or train it again") from None
    raise InputError(
        f"{path} has format version {header['version']}, and this release reads up to {FORMAT_VERSION}: upgrade dtmgrid"
    )


@cache
def shipped_model() -> Model:
    """The default preset's, and the one that `train` refines."""
    return load_model(SHIPPED / "default.model")


@cache
def shipped_paper_model(kind: InputKind) -> Model:
    return load_model(SHIPPED / f"{kind}-paper.model")


def _bytes(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(_LARGEST_MEMBER)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.load(io.BytesIO(_bytes(archive, f"{name}.npy")), allow_pickle=False)


def _read(archive: zipfile.ZipFile, header: dict[str, Any]) -> Model:
    parts = {
        part: tuple(_read_classifier(archive, f"{part}/{number}", entry) for number, entry in enumerate(header[part]))
        for part in _PARTS
    }
    networks = _read_networks(archive, header["networks"], header["version"]) if "networks" in header else None
    has_cascade = parts["overview"] and parts["rounds"] and len(parts["doubt"]) == 2
    if not {"default": networks or has_cascade, "paper": parts["rounds"]}[header["preset"]]:
        raise ValueError
    return Model(header["preset"], networks, **parts, notes=dict(header["notes"]))


def _read_networks(archive: zipfile.ZipFile, entry: dict[str, Any], version: int) -> Networks:
    networks = {}
    for name in (*INPUTS[version], *(STAND_INS.keys() & entry.keys())):
        inputs = INPUTS[version][STAND_INS.get(name, name)]
        counts = [WEIGHTS_PER_LAYER[kind] for kind in entry[name]]
        arrays = (_array(archive, f"networks/{name}/{i}").astype(np.float32, order="C") for i in range(sum(counts)))
        layers = zip(entry[name], counts, strict=True)
        network = UNet(tuple(NetworkLayer(kind, tuple(next(arrays) for _ in range(count))) for kind, count in layers))
        if network.outputs(inputs) != LANES or not all(np.isfinite(array).all() for array in network.weights()):
            raise ValueError
        networks[name] = network
    scale, powers = float(entry["bound_scale"]), tuple(map(float, entry.get("bound_powers", Networks.bound_powers)))
    if (
        not 0 < scale < math.inf
        or len(powers) != len(Networks.bound_powers)
        or not all(0 <= one <= 2 for one in powers)
    ):
        raise ValueError
    return Networks(**networks, bound_scale=scale, bound_powers=powers, version=int(version))


def _read_classifier(archive: zipfile.ZipFile, folder: str, entry: dict[str, Any]) -> Classifier:
    """The tree kernel checks no bounds, so everything that it indexes with is checked here."""
    tests, thresholds, leaves = (_array(archive, f"{folder}/{name}") for name in _ARRAYS)
    features, gain, offset = tuple(map(str, entry["features"])), float(entry["gain"]), float(entry["offset"])
    trees, depth = tests.shape
    if not (
        (tests.dtype, thresholds.dtype, leaves.dtype) == (np.int32, np.uint8, np.float32)
        and depth <= MAX_DEPTH
        and (thresholds.shape, leaves.shape) == ((trees, depth), (trees, 2**depth))
        and ((tests >= 0) & (tests < len(features))).all()
        and np.isfinite([gain, offset, leaves.sum()]).all()
    ):
        raise ValueError
    return Classifier(features, tests, thresholds, leaves, gain, offset)
