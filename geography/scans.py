"""Find the lines of a scanned map by their colours, and mend them where labels cross."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.draw import line
from skimage.morphology import skeletonize

from geography.errors import MapError
from geography.grid import Box, Floats, Mask
from geography.resampling import BLOCK, loose_ends, narrow

Pixels = NDArray[np.uint8]

# A patch of colour wider than this is an area, and has no ends to join.
WIDEST_LINE_PX = 25
# Two ends are joined if each points at the other to within this angle.
WIDEST_TURN = np.radians(35)


def outside(ignore: Sequence[Box], shape: tuple[int, ...], name: str) -> Mask:
    wanted = np.ones(shape, bool)
    for box in ignore:
        left, top, right, bottom = (max(0, round(side)) for side in box)
        if wanted[top:bottom, left:right].size == 0:
            raise MapError(
                f"The rectangle {box} covers no pixel of {name}. Give left, top, right and bottom."
            )
        wanted[top:bottom, left:right] = False
    if not wanted.any():
        raise MapError(f"All of {name} is ignored. Give smaller rectangles.")
    return wanted


def classify(
    pixels: Pixels, wanted: Mask, colours: Sequence[str], tolerance: float, name: str
) -> list[Mask]:
    """For each colour, the wanted pixels that are nearest to it and within `tolerance` in RGB."""
    targets = np.array([_channels(colour, name) for colour in colours])
    classes = np.empty(wanted.shape, np.int16)
    for top in range(0, len(pixels), 64):  # In strips, to save memory.
        strip = pixels[top : top + 64].astype(np.float32)
        gaps = np.array([np.einsum("ijk,ijk->ij", gap := strip - rgb, gap) for rgb in targets])
        near = (gaps.min(axis=0) <= tolerance**2) & wanted[top : top + 64]
        classes[top : top + 64] = np.where(near, gaps.argmin(axis=0), -1)
    masks = [classes == index for index in range(len(colours))]
    for colour, target, mask in zip(colours, targets, masks, strict=True):
        if not mask.any():
            raise MapError(
                f"No pixel of {name} has the colour {colour}. The nearest are "
                f"{_nearest_colours(pixels, wanted, target)}. Use one, or raise the tolerance "
                f"from {tolerance:g}."
            )
    return masks


def despeckle(mask: Mask, speckle_px: int) -> Mask:
    """`mask` without its patches of `speckle_px` pixels or fewer."""
    patches, _ = ndimage.label(mask, BLOCK)
    kept = np.zeros_like(mask)
    members = patches[mask]
    kept[mask] = np.bincount(members)[members] > speckle_px
    return kept


def largest_share(network: Mask) -> float:
    """The share of `network` that lies in its largest connected piece."""
    sizes = np.bincount(ndimage.label(network, BLOCK)[0][network])
    return sizes.max() / sizes.sum()


def close_gaps(mask: Mask, network: Mask, pixels: Pixels, longest_px: float) -> Mask:
    """Continue each line of `mask` to an end that faces it, or else under ink to `network`."""
    tips, headings = _ends(mask)
    closed = mask.copy()
    if len(tips) == 0:
        return closed
    paper = np.median(pixels[::7, ::7], axis=(0, 1))
    nearby = KDTree(tips).query_ball_point(tips, longest_px)
    for tip, heading, others in zip(tips, headings, nearby, strict=True):
        target = _facing(tip, heading, tips[others], headings[others])
        if target is None:
            target = _junction(tip, heading, longest_px, network, pixels, paper)
        if target is not None:
            corners = np.clip(np.rint([tip, target]), 0, np.subtract(mask.shape, 1))
            closed[line(*corners.astype(int).ravel())] = True
    return closed


def _ends(mask: Mask) -> tuple[Floats, Floats]:
    """The (row, column) at which each line stops, and the unit vector along which it ran."""
    lines = narrow(mask, (WIDEST_LINE_PX, WIDEST_LINE_PX))
    skeleton = skeletonize(lines)
    reach = int(np.clip(4 * lines.sum() / max(skeleton.sum(), 1), 12, 60))
    padded, found = np.pad(mask, reach), []
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach
    for end in loose_ends(skeleton):
        # The whole stroke gives the direction, because a skeleton hooks at a ragged end.
        window = padded[end[0] : end[0] + len(disc), end[1] : end[1] + len(disc)]
        patches, _ = ndimage.label(window & disc, BLOCK)
        stroke = np.argwhere(patches == patches[reach, reach]) - reach
        middle = stroke.mean(axis=0)
        (across, along), axes = np.linalg.eigh((stroke - middle).T @ (stroke - middle))
        heading = axes[:, 1] * (1 if axes[:, 1] @ middle < 0 else -1)
        ahead = (stroke @ heading).max()
        if along > 3 * across and ahead < reach / 3:  # Neither a blot nor a spur on a line's side.
            found.append([end + middle + heading * (ahead - middle @ heading), heading])
    pairs = np.reshape(found, (-1, 2, 2))
    # One pixel back, so that what is drawn from the tip overlaps the stroke.
    return pairs[:, 0] - pairs[:, 1], pairs[:, 1]


def _facing(tip: Floats, heading: Floats, tips: Floats, headings: Floats) -> Floats | None:
    chords = tips - tip
    lengths = np.hypot(*chords.T)
    least = lengths * np.cos(WIDEST_TURN)
    facing = (chords @ heading > least) & (-(chords * headings).sum(axis=1) > least)
    # On a bend the chord follows the mean heading. A step sideways leads to a parallel road.
    mean = (heading - headings) / 2
    sidestep = np.abs(chords[:, 0] * mean[:, 1] - chords[:, 1] * mean[:, 0])
    facing &= sidestep <= 2.5 + 0.08 * lengths
    if not facing.any():
        return None
    return tips[np.where(facing, lengths + 5 * sidestep, np.inf).argmin()]


def _junction(
    tip: Floats, heading: Floats, longest_px: float, network: Mask, pixels: Pixels, paper: Floats
) -> Floats | None:
    """The line straight ahead, if ink hides the way to it: on blank paper a dead end is real."""
    ray = np.rint(tip + np.arange(3, min(longest_px, sum(network.shape)), 0.5)[:, None] * heading)
    ray = ray[((ray >= 0) & (ray < network.shape)).all(axis=1)]
    rows, columns = ray.astype(int).T
    hits = np.flatnonzero(network[rows, columns])
    if len(hits) == 0:
        return None
    inked = np.linalg.norm(pixels[rows, columns][: hits[0] + 1] - paper, axis=1) > 60
    return ray[hits[0]] if inked.mean() >= 0.4 else None


def _channels(colour: str, name: str) -> NDArray[np.float32]:
    if not re.fullmatch("#[0-9a-fA-F]{6}", str(colour)):
        raise MapError(f"The legend of {name} has the colour '{colour}'. Write it as #rrggbb.")
    return np.array(list(bytes.fromhex(colour[1:])), np.float32)


def _nearest_colours(pixels: Pixels, wanted: Mask, target: NDArray[np.float32]) -> str:
    sample = pixels[wanted][:: 1 + wanted.size // 2_000_000]
    # In bins, because noise gives each ink thousands of shades.
    _, bins, counts = np.unique(sample // 32 @ [64, 8, 1], return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(bins, channel) / counts for channel in sample.T])
    means = means[np.argsort(-counts)[:24]].round().astype(np.uint8)
    gaps = np.linalg.norm(means - target, axis=1)
    return ", ".join(f"#{bytes(means[k]).hex()} ({gaps[k]:.0f} away)" for k in gaps.argsort()[:3])
