"""tensorQTL on the arrays that `benchmarks.scan` saved: python tensorqtl_job.py FOLDER SEED.

It is a script of its own, so that it can run in an environment with PyTorch and without JAX.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control
from tensorqtl import cis

folder, seed = Path(sys.argv[1]), int(sys.argv[2])
data = np.load(folder / "data.npz")
samples = [f"s{i}" for i in range(len(data["X"]))]
genotypes = pd.DataFrame(data["X"].T, data["variants"], samples)
variants = pd.DataFrame({"chrom": "22", "pos": data["positions"]}, data["variants"])
phenotypes = pd.DataFrame(data["Y"].T, data["genes"], samples)
places = pd.DataFrame({"chr": "22", "pos": data["sites"]}, data["genes"])
covariates = pd.DataFrame(data["C"], samples)
options = {"nperm": 1000, "seed": seed, "verbose": False}

start = time.perf_counter()
genes = cis.map_cis(genotypes, variants, phenotypes, places, covariates, **options)
middle = time.perf_counter()
genes["qval"] = false_discovery_control(genes["pval_beta"])
signals = cis.map_independent(genotypes, variants, genes, phenotypes, places, covariates, **options)
np.savez(
    folder / "found.npz",
    seconds=[middle - start, time.perf_counter() - middle],
    pvalues=genes["pval_beta"][data["genes"]].to_numpy(float),
    signals=signals[["phenotype_id", "variant_id"]].to_numpy(str),
)
