"""The transformations as docs/transformations.md defines them, in PyTorch and SciPy."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional


def transformed(image, limits=(0, 1), right=0, down=0, scale=0, shear=0, rotation=0, blur=0, contrast=0, brightness=0):
    """Return one image of the shape (channel, height, width) at these parameters."""
    sin, cos = math.sin(math.radians(rotation)), math.cos(math.radians(rotation))
    matrix = np.array([[1, math.tan(math.radians(shear))], [0, 1]]) @ [[cos, -sin], [sin, cos]] / (1 + scale)
    half = np.array(image.shape[:0:-1]) / 2
    theta = np.column_stack([matrix * half, [-right, -down]]) / half[:, None]
    grid = functional.affine_grid(torch.tensor(theta)[None], [1, *image.shape], align_corners=False)
    moved = functional.grid_sample(torch.tensor(image)[None], grid, align_corners=False)[0].numpy()
    blurred = ndimage.gaussian_filter(moved, (0, blur, blur), mode="mirror", radius=int(12 * blur) + 2)
    return np.clip(np.clip(blurred * (1 + contrast), *limits) + brightness, *limits)
