"""Writes this folder's files from synthetic input. It is run once, with release 964a5f5, in an empty folder."""

import shutil
import subprocess
import sys
from pathlib import Path

from torchtrack.synthetic import Street

from torchtrack import config

SCENE = """
[[lines]]
name = "door"
points = [[160, 192], [160, 0]]

[[zones]]
name = "hall"
points = [[100, 90], [260, 90], [260, 192], [100, 192]]

[[cameras]]
name = "street"
source = "street"
calibration = "ground.toml"
"""


def run(line):
    subprocess.run([sys.executable, "-m", "torchtrack", *line.split()], check=True)


Street((192, 320), 10, 3, 3).save(Path("street"))
Path("ground.toml").write_text(
    "version = 1\nimage = [[0, 0], [320, 0], [320, 192], [0, 192]]\nground = [[0, 0], [8, 0], [8, 4.8], [0, 4.8]]\n"
)
Path("ground.csv").write_text("u,v,x,y\n0,0,0,0\n320,0,8,0\n320,192,8,4.8\n0,192,0,4.8\n")
tables = ("detection", "flow", "output", "mcmc", "tracklets", "imm", "mht", "occlusion")
Path("config.toml").write_text(config.dumps(config.load(), tables) + SCENE)
for suffix in ("txt", "csv", "jsonl"):
    run(f"track street --detections gt/gt.txt --out results/plain.{suffix}")
    run(f"track --config config.toml --detections gt/gt.txt --out results --format {suffix} --report report")
run("learn street --detections gt/gt.txt --out learned.toml")
run("train street --boxes street/gt/gt.txt --rounds 1 --out detector.json")
shutil.copy("street/gt/gt.txt", "truth.txt")
shutil.rmtree("street")
for picture in Path("report").rglob("*.png"):
    picture.unlink()
