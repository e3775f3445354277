"""Finds mislabelled digits by how much each helps its own prediction, with TRAK and `GradientProjector`.

It needs PyTorch and ``pip install traker``.
"""

import logging
import tempfile

import numpy as np
import torch
from sklearn.datasets import load_digits
from trak import TRAKer

from fjlt.torch import GradientProjector

MISLABELLED, MODELS, BATCH = 50, 3, 250


def trained(images: torch.Tensor, labels: torch.Tensor, seed: int) -> torch.nn.Module:
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(60):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
    return model


def main() -> None:
    digits = load_digits()
    images, labels = torch.tensor(digits.data[:1000] / 16).float(), torch.tensor(digits.target[:1000])
    labels[:MISLABELLED] = (labels[:MISLABELLED] + torch.arange(MISLABELLED) % 9 + 1) % 10
    models = [trained(images, labels, seed) for seed in range(MODELS)]
    batches = list(zip(images.split(BATCH), labels.split(BATCH), strict=True))

    projector = GradientProjector(grad_dim=sum(p.numel() for p in models[0].parameters()), proj_dim=256)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        traker = TRAKer(
            models[0],
            task="image_classification",
            train_set_size=len(images),
            save_dir=folder,
            device="cpu",
            projector=projector,
            use_half_precision=False,
            logging_level=logging.WARNING,
        )
        checkpoints = [{name: p.clone() for name, p in model.state_dict().items()} for model in models]
        for model_id, checkpoint in enumerate(checkpoints):
            traker.load_checkpoint(checkpoint, model_id)
            for batch in batches:
                traker.featurize(batch, num_samples=BATCH)
        traker.finalize_features()
        for model_id, checkpoint in enumerate(checkpoints):
            traker.start_scoring_checkpoint("self", checkpoint, model_id, num_targets=len(images))
            for batch in batches:
                traker.score(batch, num_samples=BATCH)
        suspects = np.argsort(-np.diagonal(traker.finalize_scores("self")))[:MISLABELLED]

    print(f"{projector.grad_dim} parameters, sketched to {projector.proj_dim}")
    print(f"{np.sum(suspects < MISLABELLED)} of the {MISLABELLED} most self-reliant digits are mislabelled")


if __name__ == "__main__":
    main()
