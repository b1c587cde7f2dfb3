"""The engines that can be asked for by name, and their options on the command line.

Nothing heavy is imported here, so that `--help` is instant and a run loads only its own engine's libraries.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Setting:
    """A field of an engine's dataclass, offered as `--name`. The engine checks its value."""

    name: str
    metavar: str
    help: str
    is_file: bool = False
    """Otherwise it is a number."""
    above: float | None = None
    at_most: float | None = None


@dataclass(frozen=True)
class Listing:
    module: str
    class_name: str
    summary: str
    settings: tuple[Setting, ...] = ()
    own_options: tuple[str, ...] = ()
    """Options of `dtmgrid extract` that engines which don't list them refuse."""

    def lists(self, option: str) -> bool:
        return option in self.own_options or any(setting.name == option for setting in self.settings)


# The first is the default.
ENGINES = {
    "crf": Listing(
        "dtmgrid.engines.crf",
        "CRF",
        "the learned hybrid CRF",
        settings=(
            Setting("model", "F", "A model made by 'dtmgrid train'.", is_file=True),
            Setting("bias", "B", "Above 0, more is labelled object.  [default: 0]"),
            Setting("rounds", "N", "Rounds of EM on the overview.  [default: 2; clouds: 4]", above=0),
        ),
        own_options=("probability",),
    ),
    "mrf": Listing(
        "dtmgrid.engines.mrf",
        "MRF",
        "the graph-cut MRF",
        settings=(
            Setting("radius", "M", "Half the width of the widest object, in metres.", above=0),
            Setting("delta0", "M", "Scale of heights, in metres. Less removes lower objects.  [default: 1.5]", above=0),
            Setting("alpha", "A", "Weight of height over context.  [default: 0.75]", above=0, at_most=1),
        ),
        own_options=("image",),
    ),
}
