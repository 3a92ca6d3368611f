"""From a file's flat list of antennas to rows that run up and columns that run along +y."""

import warnings

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.reading import Reading
from jaxcsi.paths import PlanarArray

Places = Int[np.ndarray, "row column *polarisation"]
Waves = Complex[np.ndarray, "sample row column"]

_SAMPLE_POSITIONS = 64
# Calibration must gain this much focus, and this share of what is missing, on waves not alike.
_LEAST_GAIN, _SHARE_MENDED, _ALIKE, _LEAST_PAIRS = 0.08, 0.15, 0.5, 4
_FOUND, _ASSUMED = "found from the strongest paths", "assumed, as usual for this format"
_OTHER = {"row": "column", "column": "row", "fastest": "slowest", "slowest": "fastest"}
# A break in a line of elements: a step whose mean squared departure from the two beside it is
# this many times their own difference, and more than rounding or a weak path could cause.
_BREAK_FACTOR, _LEAST_BREAK = 25, 0.05


def grid_from_order(
    label: str,
    values: Complex[np.ndarray, "position tap antenna"],
    reading: Reading,
    usual: str,
    usual_polarisation: str = "slowest",
    *,
    check: bool = True,
) -> tuple[Places, str]:
    """Each element's place in the file's list, and a note on how that was settled.

    A strong path is close to a plane wave in the true order only. That picks the order where
    the user gave none, failing which the format's ``usual`` one holds, and checks a given one.
    ``check=False`` is for values that are not one user's channel, where the order cannot be seen.
    """
    array = reading.require(label, values.shape[-1])
    waves = _strongest(values) if check else np.zeros((0, values.shape[-1]), complex)
    if reading.polarisations != 2:
        grid, note = _order(label, waves, array, reading.fastest, usual)
        _check_fronts(label, waves[:, grid])
        return grid, note
    index = np.arange(2 * array.size)
    halves = {"slowest": index.reshape(2, -1), "fastest": index.reshape(-1, 2).T}
    split = {name: _unit(waves[:, half]) for name, half in halves.items()}
    best = {
        name: max((_focus(each[:, grid]) for grid in _grids(array).values()), key=np.sum)
        for name, each in split.items()
    }
    runs = usual_polarisation
    runs = _OTHER[runs] if _sharper(best[_OTHER[runs]], best[runs]) else runs
    grid, note = _order(label, split[runs], array, reading.fastest, usual)
    _check_calibration(label, split[runs][:, grid])
    reason = _FOUND if _sharper(best[runs], best[_OTHER[runs]]) else _ASSUMED
    return halves[runs].T[grid], f"The polarisation runs {runs} ({reason}). {note}"


def _grids(array: PlanarArray) -> dict[str, Places]:
    index = np.arange(array.size)
    return {
        "row": index.reshape(array.columns, array.rows).T,
        "column": index.reshape(array.rows, array.columns),
    }


def _order(
    label: str,
    waves: Complex[np.ndarray, "sample antenna"],
    array: PlanarArray,
    fastest: str | None,
    usual: str,
) -> tuple[Places, str]:
    grids, reason = _grids(array), "as given"
    focus = {name: _focus(waves[:, grid]) for name, grid in grids.items()}
    if fastest is None:
        fastest = _OTHER[usual] if _sharper(focus[_OTHER[usual]], focus[usual]) else usual
        found = _sharper(focus[fastest], focus[_OTHER[fastest]])
        reason = _FOUND if found else _ASSUMED

    fixes = {f"--fastest {_OTHER[fastest]}": focus[_OTHER[fastest]]}
    for run in (n for n in range(2, array.size) if array.size % n == 0):
        count = array.size // run
        if run not in (array.rows, array.columns):
            fix = f"--array {count}x{run} --fastest column (or {run}x{count} and row)"
            fixes[fix] = _focus(waves.reshape(len(waves), count, run))
    fix = max(fixes, key=lambda each: fixes[each].sum())
    if _explains(fixes[fix], waves[:, grids[fastest]]):
        warnings.warn(
            f"{label}: the element order looks wrong. As {array} with the {fastest} index "
            f"fastest, one beam holds {focus[fastest].mean():.0%} of the strongest path; with "
            f"{fix} it holds {fixes[fix].mean():.0%}.",
            InputWarning,
            stacklevel=2,
        )
    return grids[fastest], f"The {fastest} index of the {array} array runs fastest ({reason})."


def check_grid(
    label: str, values: Complex[np.ndarray, "position tap row column *polarisation"]
) -> None:
    """Warn if a list of antennas seems to have been reshaped in the wrong order."""
    count, taps, rows, columns = values.shape[:4]
    first = values[..., 0] if values.ndim == 5 else values
    waves = _strongest(first.reshape(count, taps, -1)).reshape(-1, rows, columns)
    given = _focus(waves)
    for other in (waves.reshape(-1, columns, rows), waves.mT.reshape(-1, rows, columns)):
        if _explains(focus := _focus(other), waves):
            warnings.warn(
                f"{label}: the element order looks wrong. One beam holds {given.mean():.0%} of "
                f"the strongest path, but {focus.mean():.0%} if the antennas are reshaped with "
                "the other index fastest.",
                InputWarning,
                stacklevel=2,
            )
            return
    _check_fronts(label, waves)


def _explains(focus: Float[np.ndarray, " sample"], waves: Waves) -> bool:
    """Whether another order, with this ``focus``, mends ``waves``, and calibration no better."""
    if not _sharper(focus, _focus(waves), to_warn=True):
        return False
    return bool(focus.mean() > _calibration(waves)[1] - _LEAST_GAIN)


def _calibration(waves: Waves) -> tuple[float, float]:
    """The mean focus of some waves, as they are and with the phases of another one taken out.

    Phases that belong to the antennas cancel in that, and leave a plane wave. A wave that is much
    like the other would cancel whatever it is, so such pairs do not count.
    """
    count = len(waves)
    pairs = {(one, (one + count // part) % count) for one in range(count) for part in (2, 3)}
    unlike = [pair for pair in sorted(pairs) if abs(np.vdot(*waves[list(pair)])) ** 2 < _ALIKE]
    if len(unlike) < _LEAST_PAIRS:
        return 0.0, 0.0
    first, second = waves[np.transpose(unlike)]
    return _focus(first).mean(), _focus(first * np.exp(-1j * np.angle(second))).mean()


def _check_calibration(label: str, waves: Waves) -> bool:
    """Whether each antenna seems to have a fixed phase of its own, of which it warns."""
    given, calibrated = _calibration(waves)
    if calibrated - given < max(_LEAST_GAIN, _SHARE_MENDED * (1 - given)):
        return False
    warnings.warn(
        f"{label}: no path is a plane wave. One beam holds {given:.0%} of the strongest path, but "
        f"{calibrated:.0%} if each antenna is turned by a fixed phase, so the array looks "
        "uncalibrated. Estimators that use directions lose by that; divide each antenna by its "
        "own phase.",
        InputWarning,
        stacklevel=2,
    )
    return True


def _check_fronts(label: str, waves: Waves) -> None:
    """Warn if the wave front is not plane, or breaks in the middle of a line.

    A break is what two polarisations look like when they are taken for one larger array.
    """
    if _check_calibration(label, waves):
        return
    for name, lines in (("row", waves), ("column", waves.mT)):
        size = lines.shape[1]
        if size < 4 or size % 2 or len(lines) < 8:
            continue
        steps = np.sum(lines[:, 1:] * lines[:, :-1].conj(), axis=2) * size
        before, middle, after = steps[:, size // 2 - 2 : size // 2 + 1].T
        departure = np.mean(np.abs(middle - (before + after) / 2) ** 2)
        if departure > _BREAK_FACTOR * np.mean(np.abs(before - after) ** 2) + _LEAST_BREAK:
            warnings.warn(
                f"{label}: the wave fronts break between the {name}s {size // 2 - 1} and "
                f"{size // 2}, as if two polarisations or panels were taken for one array. For "
                "two polarisations, give --polarisations 2 and an array of half the size.",
                InputWarning,
                stacklevel=2,
            )
            return


def strongest_bins(
    responses: Complex[np.ndarray, "sample subcarrier *antenna"],
) -> Complex[np.ndarray, "sample 1 *antenna"]:
    """The strongest delay bin of each response."""
    taps = []
    for response in responses:
        bins = np.fft.ifft(response, axis=0)
        taps.append(bins[np.abs(bins).reshape(len(bins), -1).sum(axis=1).argmax()].copy())
    return np.array(taps)[:, None]


def grid_from_positions(
    label: str, element_m: Float[np.ndarray, "antenna 3"], reading: Reading
) -> tuple[Places, str]:
    """Each element's place in the file's list, from positions in the array's own y-z plane.

    Of two elements at one point, the earlier in the list has the first polarisation.
    """
    tolerance = 1e-4 * np.ptp(element_m, axis=0).max()
    depth, column, row = (_levels(coordinate, tolerance) for coordinate in element_m.T)
    array = PlanarArray(int(row.max()) + 1, int(column.max()) + 1)
    place = row * array.columns + column
    points, counts = np.unique(place, return_counts=True)
    if depth.any() or len(points) != array.size or set(counts) not in ({1}, {2}):
        raise InputError(
            f"{label}: the elements do not fill an even grid in the y-z plane. Save one panel, "
            "in the array's own coordinates."
        )
    if counts[0] != (reading.polarisations or 1):
        if counts[0] == 1:
            raise InputError(f"{label} has one element at each point, but polarisations is 2.")
        raise InputError(
            f"{label} has two elements at each point of a {array} array, so two polarisations; "
            "give --polarisations 2, or save one polarisation."
        )
    reading.confirm(label, array)
    grid = np.argsort(place, kind="stable").reshape(array.rows, array.columns, -1)
    note = f"The order of the {array} array's elements is taken from their positions."
    return grid if counts[0] == 2 else grid[..., 0], note


def delays_on_grid(
    delay_s: Float[np.ndarray, "position tap #antenna"],
    gain: Complex[np.ndarray, "position tap antenna"],
    grid: Places,
) -> Float[np.ndarray, "position tap #row #column"]:
    """Delays by row and column. Two polarisations share those of the stronger one."""
    if delay_s.shape[-1] == 1:
        return delay_s[..., None]
    if grid.ndim == 2:
        return delay_s[..., grid]
    stronger = np.abs(gain[..., grid]).argmax(axis=-1, keepdims=True)
    return np.take_along_axis(delay_s[..., grid], stronger, axis=-1)[..., 0]


def _unit(
    waves: Complex[np.ndarray, "sample polarisation antenna"],
) -> Complex[np.ndarray, "sample antenna"]:
    """The stronger polarisation of each wave, at unit norm."""
    return _strongest(waves) if len(waves) else waves[:, 0]


def _levels(coordinate: Float[np.ndarray, " antenna"], tolerance: float) -> np.ndarray:
    """Each coordinate in steps of the smallest gap, so that an uneven grid shows holes."""
    gaps = np.diff(np.sort(coordinate))
    step = gaps[gaps > tolerance].min(initial=np.inf)
    return np.round((coordinate - coordinate.min()) / step).astype(int)


def _strongest(
    values: Complex[np.ndarray, "position tap antenna"],
) -> Complex[np.ndarray, "sample antenna"]:
    """The strongest tap at some positions that have one, at unit norm."""
    with_power = np.flatnonzero(values.any(axis=(1, 2)))
    sample = values[with_power[:: max(1, len(with_power) // _SAMPLE_POSITIONS)]].astype(
        np.complex128
    )
    norm = np.linalg.norm(sample, axis=-1)
    return sample[np.arange(len(sample)), norm.argmax(axis=1)] / norm.max(axis=1)[:, None]


def _focus(waves: Complex[np.ndarray, "sample row column"]) -> Float[np.ndarray, " sample"]:
    """The share of power in the best beam: 1 for a plane wave."""
    _, rows, columns = waves.shape
    peaks = [np.abs(np.fft.fft2(wave, (8 * rows, 8 * columns))).max() for wave in waves]
    return np.square(peaks) / (rows * columns)


def _sharper(
    first: Float[np.ndarray, " sample"], second: Float[np.ndarray, " sample"], to_warn: bool = False
) -> bool:
    """Whether ``first`` clearly wins: by halving the rest, or steadily over many positions.

    Among a few positions one of many shapes can do that by chance, so a warning needs more.
    """
    lead, many = first - second, len(first) >= 16
    if lead.sum() <= 0.05 * second.sum():
        return False
    steady = many and lead.mean() > 4 * lead.std() / np.sqrt(len(lead))
    factor = 5 if to_warn and not many else 2
    return bool(steady or factor * np.sum(1 - first) < np.sum(1 - second))
