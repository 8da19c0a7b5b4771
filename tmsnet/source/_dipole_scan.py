"""How well one dipole, or two, at each place of a grid explain a scalp map.

Everything is whitened by the covariance of what the dipoles need not explain. A dipole's moment
has a Gaussian prior and is integrated out. So is the scale of that covariance, which makes the
likelihood Student's t: a map that fits badly everywhere is placed less sharply.
"""

import numpy as np

_DEGREES_OF_FREEDOM = 10.0
_N_ALTERNATIONS = 3


class DipoleScan:
    """`fields` (xyz, place, dimension) are as large as a source is expected to be."""

    def __init__(self, fields: np.ndarray, scalp_map: np.ndarray, errors: np.ndarray) -> None:
        whitener = np.linalg.inv(np.linalg.cholesky(errors))
        self._fields = fields @ whitener.T.astype(fields.dtype)
        self._map = (whitener @ scalp_map).astype(fields.dtype)
        self._grams = np.einsum("ipd,jpd->ijp", self._fields, self._fields)
        self._matches = self._fields @ self._map

    @property
    def exponent(self) -> float:
        """By how much the log-likelihood rises when the misfit falls by a factor of e."""
        return (_DEGREES_OF_FREEDOM + len(self._map)) / 2

    def none(self) -> float:
        """The log-likelihood of no source at all."""
        return float(self._student(self._map @ self._map))

    def one(self) -> np.ndarray:
        """The log-likelihood of a lone source at each place."""
        log_det, explained = _marginalise(self._grams, self._matches)
        return self._student(self._map @ self._map - explained) - log_det / 2

    def beside(self, others: np.ndarray, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The log-likelihood (other, place) of a source at each place, with one at each other."""
        grams = self._grams[..., others].transpose(2, 0, 1)
        roots = np.linalg.cholesky(grams + np.eye(3, dtype=grams.dtype))
        taken = np.linalg.solve(roots, self._fields[:, others].swapaxes(0, 1))
        own = taken @ self._map
        fields = self._fields[:, places]
        shared = taken.reshape(-1, len(self._map)) @ fields.mT
        shared = shared.reshape(3, len(others), 3, -1)
        log_det, explained = _marginalise(
            self._grams[:, :, None, places] - np.einsum("iokp,jokp->ijop", shared, shared),
            self._matches[:, None, places] - np.einsum("iokp,ok->iop", shared, own),
        )
        log_det += 2 * np.log(np.einsum("okk->ok", roots)).sum(axis=1, keepdims=True)
        explained += np.square(own).sum(axis=1, keepdims=True)
        return self._student(self._map @ self._map - explained) - log_det / 2

    def best_pair(self, coarse: np.ndarray) -> tuple[tuple[int, int], float]:
        """Two places and their log-likelihood: the best of all `coarse` pairs, then refined."""
        all_pairs = self.beside(coarse, coarse).max(axis=1)
        found = np.array([coarse[all_pairs.argmax()], self.one().argmax()])
        for _ in range(_N_ALTERNATIONS):
            held, scores = found, self.beside(found)
            found = scores.argmax(axis=1)
        start = int(scores.max(axis=1).argmax())
        return (int(held[start]), int(found[start])), float(scores.max())

    def _student(self, misfit: np.ndarray) -> np.ndarray:
        return -self.exponent * np.log1p(np.maximum(misfit, 0) / _DEGREES_OF_FREEDOM)


def _marginalise(grams: np.ndarray, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log |M| and b'M⁻¹b for M = I + `grams` (3, 3, ...) and b = `matches` (3, ...).

    Elimination by hand is many times faster than LAPACK on so many small matrices.
    """
    first = grams[0, 0] + 1
    down, far = grams[0, 1] / first, grams[0, 2] / first
    second = grams[1, 1] + 1 - down * grams[0, 1]
    coupling = grams[1, 2] - down * grams[0, 2]
    third = grams[2, 2] + 1 - far * grams[0, 2] - coupling**2 / second
    x = matches[0]
    y = matches[1] - down * x
    z = matches[2] - far * x - coupling / second * y
    return np.log(first * second * third), x**2 / first + y**2 / second + z**2 / third
