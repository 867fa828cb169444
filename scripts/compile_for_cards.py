"""Compile streamvi's programs with XLA's CUDA compiler, which needs no card.

python3 scripts/run.py cards [--cards a100 rtx4090] [--only WORD]

The compiler (600 MB) is installed into a folder of this environment, where only this script looks
for it. Nothing is run on a GPU, so there are no times.
"""

import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

if __name__ == "__main__":
    version = metadata.version("jaxlib")
    folder = Path(sys.prefix) / f"cuda-compiler-{version}"
    if not (tools := folder / "nvidia" / "cuda_nvcc").exists():
        wanted = [f"jax-cuda12-{part}=={version}" for part in ("plugin", "pjrt")]
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
        subprocess.run([*pip, *wanted, "nvidia-cuda-nvcc-cu12"], check=True)
    environment = {
        "PYTHONPATH": os.pathsep.join(map(str, [folder, Path(__file__).resolve().parents[1]])),
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={tools}",
    }
    command = [sys.executable, Path(__file__).with_name("card_programs.py"), *sys.argv[1:]]
    sys.exit(subprocess.run(command, env=os.environ | environment).returncode)
