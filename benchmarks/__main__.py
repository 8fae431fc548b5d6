"""Run the named studies, or all that need no download, and print their tables as Markdown."""

import argparse
import importlib
from pathlib import Path

STUDIES = ("speed", "search", "comparison", "coverage")
STUDIES_ON_HMD = ("mortality", "phase_penalty")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("studies", nargs="*", help=", ".join(STUDIES + STUDIES_ON_HMD))
parser.add_argument("--hmd", type=Path, help="a folder of files such as DNK.Deaths_1x1.txt")
arguments = parser.parse_args()
available = STUDIES + (STUDIES_ON_HMD if arguments.hmd else ())
for name in set(arguments.studies) - set(available):
    parser.error(f"{name} needs --hmd" if name in STUDIES_ON_HMD else f"there is no study {name}")
for name in arguments.studies or available:
    study = importlib.import_module(f"benchmarks.{name}")
    print(f"## {name}\n\n{study.__doc__}\n", flush=True)
    for table in study.run(arguments.hmd) if name in STUDIES_ON_HMD else study.run():
        print(table.reset_index().to_markdown(index=False, floatfmt=".10g"), end="\n\n", flush=True)
