"""`jaxflow emd` and `jaxflow unwrap`."""

import numpy as np
from jaxtyping import Float

import jaxflow

from ..formats import FormatError, read_array, read_raw_complex
from ..formats._solution_writer import plain_number
from ._console import stage
from ._files import check_outputs, destination


def compare(
    first: str, second: str, normalize: bool, plot: str | None, decimal: str | None
) -> None:
    check_outputs([first, second], None, plot)
    with stage("Reading"):
        a, b = (_masses(file, normalize, decimal) for file in (first, second))
    if a.shape != b.shape:
        raise ValueError(f"{first} has shape {a.shape}, but {second} has shape {b.shape}")
    if plot is not None and a.ndim > 2:
        raise ValueError(f"--plot draws one or two dimensions, not shape {a.shape}")
    with stage("Compiling and solving"):
        from ..applications._emd import transport

        try:
            result = transport(a, b)
        except ValueError as error:
            remedy = str(error).replace("divide each array by its sum", "use --normalize")
            raise ValueError(remedy) from None
    _print(plain_number(result.distance))
    if plot is not None:
        with stage("Drawing"):
            from ._plots import draw_transport

            draw_transport(plot, a, b, np.asarray(result.flow))


def _masses(file: str, normalize: bool, decimal: str | None) -> np.ndarray:
    image = read_array(file, decimal=decimal)
    if image.dtype.kind == "c":
        raise FormatError(file, None, "masses must be real numbers, not complex ones")
    from ..applications._emd import check_masses

    check_masses(file, image)
    if not normalize:
        return image
    if not image.any():
        raise FormatError(file, None, "there is no mass to normalize")
    image = image.astype(np.float64) / image.max()  # so that the sum cannot overflow
    return image / image.sum()


def unwrap_file(
    file: str,
    output: str,
    width: int | None,
    weight: str | None,
    plot: str | None,
    decimal: str | None,
) -> None:
    if not output.lower().endswith(".npy"):
        raise FormatError(output, None, "the output is a NumPy file, so end its name in .npy")
    check_outputs([file, weight], output, plot)
    with stage("Reading"):
        phase = read_raw_complex(file, width) if width else _read_phase(file, decimal)
        weights = None if weight is None else read_array(weight, decimal=decimal)
    with stage("Compiling and solving"):
        image = np.asarray(jaxflow.unwrap(phase, weights))
    with destination(output) as stream:
        np.save(stream, image)
    _print(_jumps(image))
    if plot is not None:
        with stage("Drawing"):
            from ._plots import draw_phase

            draw_phase(plot, image)


def _read_phase(file: str, decimal: str | None) -> np.ndarray:
    try:
        return read_array(file, decimal=decimal)
    except FormatError as error:
        if not any(sign in error.cause for sign in ("NUL byte", "no numbers", "not valid utf")):
            raise
        raise FormatError(
            file, None, "not a .npy or CSV file; for raw complex64 give --width"
        ) from None


def _jumps(image: Float[np.ndarray, "height width"]) -> int:
    turns = (np.round(np.diff(image, axis=axis) / (2 * np.pi)) for axis in (0, 1))
    return int(sum(np.nansum(np.abs(part)) for part in turns))


def _print(number: int | float) -> None:
    with destination(None) as stream:
        stream.write(f"{number}\n".encode())
