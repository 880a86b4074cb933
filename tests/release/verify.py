"""Usage: verify.py FOLDER. Holds what job.sh left there to the same case run from the checkout."""

import sys
from pathlib import Path

import numpy as np
from compare import difference
from PIL import Image

import fespde as fs
from fespde.cli import main

folder = Path(sys.argv[1])
settings = [word for word in Path(__file__).with_name("job.sh").read_text().split() if "=" in word]
arguments = [str(folder / "allen_cahn_2d.toml"), "--out", str(folder / "reference"), "--quiet"]
assert main(["run", *arguments, *(f"--set={setting}" for setting in settings)]) == 0
gap = difference(fs.load(folder / "result"), fs.load(folder / "reference"))

# The left third has the sample path, whose two phases are red and blue.
with Image.open(folder / "result" / "overview.png") as picture:
    pixels = np.array(picture, int)[:, : picture.width // 3]
redness = pixels[..., 0] - pixels[..., 2]
assert min(np.mean(redness > 50), np.mean(redness < -50)) > 0.08, "the picture lacks the field"
print(f"The picture shows both phases, and the results differ from the checkout's by {gap:.1e}.")
