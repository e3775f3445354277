"""Projects patches of scikit-learn's two photographs, and prints time, size and measured distortion."""

import time

import numpy as np
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

import fjlt

SIDE, PATCHES_PER_PHOTOGRAPH, EPS = 96, 500, 0.25

patches = [
    extract_patches_2d(photograph, (SIDE, SIDE), max_patches=PATCHES_PER_PHOTOGRAPH, random_state=0)
    for photograph in load_sample_images().images
]
X = np.concatenate(patches, dtype=np.float32).reshape(-1, SIDE * SIDE * 3)
n, d = X.shape
k = fjlt.min_dim(n, EPS, d)

start = time.perf_counter()
Y = fjlt.project(X, k)
seconds = time.perf_counter() - start

measured, machine = fjlt.distortion(X, Y), fjlt.info()
pairs = f"{'all' if measured.exact else 'a sample of'} {measured.pairs:,} pairs"
print(f"data        {n:,} colour patches of {SIDE} x {SIDE} pixels")
print(f"dimensions  {d:,} -> {k:,}, chosen to keep every squared distance within {EPS:.0%}")
print(f"size        {X.nbytes / 1e6:.1f} MB -> {Y.nbytes / 1e6:.1f} MB")
print(f"time        {seconds * 1e3:.1f} ms ({machine['isa']}, threads: {machine['threads']})")
print(f"distortion  {measured.worst:.1%} at worst, over {pairs}")
