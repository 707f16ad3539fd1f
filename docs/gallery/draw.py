"""Run the gallery's scripts, or those that are named, and save their pictures beside this file."""

import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent

if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
    for script in sorted((HERE.parents[1] / "examples" / "gallery").glob("*.py")):
        if script.stem in sys.argv[1:] or not sys.argv[1:]:
            runpy.run_path(str(script), run_name="__main__")
            plt.savefig(HERE / f"{script.stem}.png", dpi=100)
            plt.close("all")
