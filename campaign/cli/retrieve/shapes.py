"""Advice for an array of the wrong shape: the mistake in saving it that is most likely.

These functions only word a message. No array is ever transposed or reshaped on a guess.
"""

import math

Shape = tuple[int, ...]


def squeezed(shape: Shape) -> Shape:
    """The shape without its sides of 1, since MATLAB saves a vector as a row or a column."""
    return tuple(side for side in shape if side != 1) or (1,)


def _last_axis_first(shape: Shape) -> Shape:
    """The shape that an array has after its last axis is moved to the front."""
    return (shape[-1], *shape[:-1])


def vector_advice(found: Shape, length: int) -> str:
    """Why an array of shape `found` might not be the vector that is needed."""
    if found == (length + 1,):
        return "There is one value too many. If the first is a heading, remove it."
    if len(found) > 1 and math.prod(found) == length:
        return (
            "The count is right, but NumPy would take them row by row and MATLAB column by "
            "column. Save them as a vector, in the design's order."
        )
    if found in ((length, 2), (2, length)):
        return (
            "If one of the two holds positions or times, remove it, or pick the other by its "
            "heading, as in z.csv:counts. Head the parts of complex numbers real,imag."
        )
    if len(found) == 2 and length in found:
        return f"These may be {math.prod(found) // length} separate runs. Give one, or their sum."
    return "Check that the files belong together."


def stack_advice(found: Shape, stack: Shape, mask_axis_may_be_last: bool) -> str:
    """Why readings of shape `found` might not be the `stack` of patterns that is needed.

    `mask_axis_may_be_last` says that the masks, too, may have their stack axis last.
    """
    count, pattern = stack[0], stack[1:]
    maybe_last = []
    if _last_axis_first(found) == stack:
        maybe_last.append("readings")
    if mask_axis_may_be_last and _last_axis_first(stack) == found:
        maybe_last.append("masks")
    if maybe_last:
        advice = " ".join(
            f"If the {which} are counted along the last axis, as MATLAB's often are, pass "
            f"--stack-last {which}."
            for which in maybe_last
        )
        return f"They look transposed. {advice}" if len(stack) == 2 else advice
    if len(stack) == 3 and found in (stack[::-1], (count, *pattern[::-1])):
        return "They look transposed, with rows for columns. Save them the other way round."
    if found == pattern:
        return f"This is one pattern of {count}. Give a stack, or a folder of numbered files."
    if found[1:] == pattern:
        extra = " Leave out any dark frame or repeat." if found[0] > count else ""
        return f"There are {found[0]} patterns for {count} masks.{extra}"
    if found[:-1] == stack and found[-1] in (3, 4):  # RGB or RGBA.
        return "The last axis looks like colours. Save the one that was lit."
    if len(found) == len(stack) and found[0] == count:
        if all(have >= need for have, need in zip(found, stack, strict=True)):
            return (
                "The patterns are larger than the masks. Pad the masks with zeros if the camera "
                "samples more finely, or crop the patterns if it sees more."
            )
        return "A pattern needs a pixel for each of a mask's. Check the binning and the crop."
    if len(found) > 1 and math.prod(found) == math.prod(stack):
        return "The count is right. Reshape them, minding that MATLAB goes column by column."
    return vector_advice(found, math.prod(stack))


def matrix_advice(found: Shape, matrix: Shape) -> str:
    """Why readings of shape `found` might fit a 2-D array neither as a matrix nor as masks."""
    if found == matrix[1:]:
        return "The matrix looks transposed. Save A with a row for each reading: z = abs(A x)^2."
    if len(found) == 2 and (found == matrix[::-1] or found[1] == matrix[1]):
        return stack_advice(found, matrix, mask_axis_may_be_last=True)
    if len(found) == 3 and matrix in (found[1:], found[:-1]):
        return "This may be one mask. Give a stack with a mask for each pattern."
    return vector_advice(found, matrix[0])


def signal_advice(found: Shape, shape: Shape) -> str:
    """Why a true signal of shape `found` might not have the design's `shape`."""
    if len(found) == 2 and found == shape[::-1]:
        return "It looks transposed. Save it the other way round."
    return vector_advice(found, math.prod(shape))
