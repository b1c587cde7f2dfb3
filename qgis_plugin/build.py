"""Build the zip that QGIS installs under Plugins > Manage and Install Plugins > Install from ZIP."""

import argparse
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

PLUGIN = Path(__file__).resolve().parent / "dtmgrid_provider"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zip", nargs="?", type=Path, default=Path("dist", f"{PLUGIN.name}.zip"))
    path = parser.parse_args().zip
    path.parent.mkdir(parents=True, exist_ok=True)
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for file in sorted([*PLUGIN.glob("*.py"), PLUGIN / "metadata.txt"]):
            archive.write(file, file.relative_to(PLUGIN.parent))
    print(f"Wrote {path}.")


if __name__ == "__main__":
    main()
